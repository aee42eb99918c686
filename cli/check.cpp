#include <nlohmann/json.hpp>

#include "cli/command.h"
#include "cli/report.h"
#include "formats/commands/check.h"
#include "formats/image/locate.h"
#include "io/base/text.h"

namespace diskport {
namespace {

std::string counted(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

class CheckCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "check"; }
  std::string summary() const override {
    return "Check for damage (exit status: 0 clean, 1 check failed, 2 damaged, 3 only leaks)";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to check");
    arguments.add(OptionSpecs{
        switch_option("repair", 0, repair_, "Repair the image's metadata; back the image up first"),
        json_option(json_), format_option(options_), no_lock_option(options_),
        key_file_option(options_), passphrase_option(options_)});
    arguments.add(path_policy_options(options_));
  }

 private:
  Task<int> perform() override {
    const LocationPtr location = locate(path_, options_.paths.remote);
    path_ = location->name();
    const CheckReport report = co_await check_file(*location, repair_, options_);
    if (json_) {
      print_json(as_json(report));
    } else {
      print(report);
    }
    if (report.result.corruptions != 0) co_return 2;
    co_return report.result.leaks != 0 ? 3 : 0;
  }

  Json as_json(const CheckReport& report) const {
    const CheckResult& result = report.result;
    Json json;
    json["filename"] = path_.shown();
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
    if (!repair_ && report.driver->traits().can_repair && !report.is_compressed)
      return "back it up, then try --repair";
    return "use another copy, or `diskport convert --salvage`";
  }

  void print(const CheckReport& report) const {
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
    fmt::print("{}: {}\n", printable(path_.shown()), verdict);
  }

  StorageName path_;
  OpenOptions options_;
  bool repair_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_check_command() { return std::make_unique<CheckCommand>(); }

}  // namespace diskport
