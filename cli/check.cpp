#include <nlohmann/json.hpp>

#include "cli/command.h"
#include "cli/report.h"
#include "formats/commands/check.h"
#include "formats/commands/survey.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

enum ExitCode : uint8_t { kClean, kFailed, kDamaged, kLeaking };

// Returns the code that needs more attention.
ExitCode worse_of(ExitCode a, ExitCode b) {
  constexpr std::array kByGravity{kClean, kLeaking, kFailed, kDamaged};
  return *std::max(std::ranges::find(kByGravity, a), std::ranges::find(kByGravity, b));
}

class CheckCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "check"; }
  std::string summary() const override {
    return "Check for damage (exit status: 0 clean, 1 check failed, 2 damaged, 3 only leaks)";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operands("PATH", paths_, "The images, archives, directories or datastores to check");
    arguments.add(OptionSpecs{
        switch_option("repair", 0, repair_, "Repair the image's metadata; back the image up first"),
        json_option(json_), format_option(options_), no_lock_option(options_),
        key_file_option(options_), passphrase_option(options_)});
    arguments.add(path_policy_options(options_));
  }

 private:
  Task<int> perform() override {
    if (paths_.empty()) fail(EINVAL, "give the PATH of something to check; see --help");
    options_.servers = servers();
    ExitCode code = kClean;
    for (const StorageName& path : paths_)
      code = worse_of(code, co_await try_to_check(path, check_path(path)));
    const bool is_single = paths_.size() == 1 && !names_directory(paths_.front());
    if (json_ && !is_single) print_json({{"files", reports_}});
    if (json_ && is_single && code != kFailed) print_json(reports_.front());
    co_return code;
  }

  // One bad file does not keep the others from being checked.
  Task<ExitCode> try_to_check(StorageName name, Task<ExitCode> checking) {
    try {
      co_return co_await checking;
    } catch (const Error& error) {
      log::error("{}", error.what());
      reports_.push_back({{"filename", name.shown()}, {"error", error.what()}});
    }
    co_return kFailed;
  }

  Task<ExitCode> check_path(const StorageName& path) {
    const LocationPtr location = locate(path, options_.paths.remote);
    if (!names_directory(path) || find_manifest(*location)) co_return co_await check_one(*location);
    if (repair_)
      fail(EISDIR, "{}: it is a directory; name each image that is to be repaired", path);
    std::vector<FoundImage> images = co_await images_in(path, options_);
    std::erase_if(images, std::mem_fn(&FoundImage::is_plain_raw));
    if (images.empty())
      fail(ENOENT, "{}: it holds no image or archive that has something to check", path);
    ExitCode code = kClean;
    for (const FoundImage& image : images)
      code = worse_of(code, co_await try_to_check(image.path, check_named(image.path)));
    co_return code;
  }

  Task<ExitCode> check_named(const StorageName& file) {
    const LocationPtr location = locate(file, options_.paths.remote);
    co_return co_await check_one(*location);
  }

  Task<ExitCode> check_one(const Location& location) {
    const CheckReport report = co_await check_file(location, repair_, options_);
    const CheckResult& result = report.result;
    if (json_) {
      reports_.push_back(as_json(location.name(), report));
    } else if (!is_quiet() || result.corruptions != 0) {
      print(location.name(), report);
    }
    if (result.corruptions != 0) co_return kDamaged;
    co_return result.leaks != 0 ? kLeaking : kClean;
  }

  static Json as_json(const std::string& name, const CheckReport& report) {
    const CheckResult& result = report.result;
    Json json;
    json["filename"] = name;
    json["format"] = report.driver != nullptr ? report.driver->name() : "";
    json["corruptions"] = result.corruptions;
    json["leaks"] = result.leaks;
    json["corruptions-fixed"] = result.corruptions_fixed;
    json["leaks-fixed"] = result.leaks_fixed;
    json["messages"] = result.messages;
    for (const PartDamage& part : report.parts) {
      Json& entry = json["parts"].emplace_back();
      entry["name"] = part.name;
      entry["size"] = part.size;
      entry["missing-bytes"] = part.lost_bytes;
    }
    return json;
  }

  std::string_view advice_on_damage(const CheckReport& report) const {
    if (report.driver == nullptr) return "use another copy";
    if (!repair_ && report.driver->traits().can_repair && !report.is_compressed &&
        !report.result.is_beyond_repair)
      return "back it up, then try --repair";
    return "use another copy, or `diskport convert --salvage`";
  }

  void print(const std::string& name, const CheckReport& report) const {
    const CheckResult& result = report.result;
    for (const std::string& message : result.messages) fmt::print("{}\n", printable(message));
    const std::string none = result.corruptions == 0 ? "none" : "none known to be";
    for (const PartDamage& part : report.parts) {
      fmt::print("{}: {}, {} missing\n", printable(part.name), human_size(part.size),
                 part.lost_bytes == 0 ? none : size_text(part.lost_bytes));
    }
    if (result.corruptions_fixed + result.leaks_fixed != 0) {
      fmt::print("repaired {} and {}\n", counted(result.corruptions_fixed, "error"),
                 counted(result.leaks_fixed, "leaked cluster"));
    }
    std::string verdict = "no damage found";
    if (result.leaks != 0)
      verdict = counted(result.leaks, "leaked cluster") + "; leaks waste space and harm no data";
    if (result.corruptions != 0) {
      verdict = fmt::format("damaged, with {}; {}", counted(result.corruptions, "error"),
                            advice_on_damage(report));
    }
    fmt::print("{}: {}\n", printable(name), verdict);
  }

  std::vector<StorageName> paths_;
  Json reports_ = Json::array();
  OpenOptions options_;
  bool repair_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_check_command() { return std::make_unique<CheckCommand>(); }

}  // namespace diskport
