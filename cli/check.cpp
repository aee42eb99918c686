#include <nlohmann/json.hpp>

#include "cli/command.h"
#include "cli/report.h"
#include "formats/image/check.h"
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
    return "Look for damage: exits 0 clean, 1 could not check, 2 damaged, 3 only leaks";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive");
    arguments.add(
        Knobs{switch_knob("repair", 0, repair_, "Mend what can be mended in a qcow2 or QED image"),
              json_knob(json_), format_knob(options_)});
  }

 private:
  Task<int> perform() override {
    const FileLocation location(path_);
    const CheckReport report = co_await check_file(location, repair_, options_);
    if (json_) {
      print_json(as_json(report));
    } else {
      print(report);
    }
    if (report.findings.corruptions != 0) co_return 2;
    co_return report.findings.leaks != 0 ? 3 : 0;
  }

  Json as_json(const CheckReport& report) const {
    const Findings& findings = report.findings;
    Json json;
    json["filename"] = path_;
    json["format"] = report.format;
    json["corruptions"] = findings.corruptions;
    json["leaks"] = findings.leaks;
    json["corruptions-fixed"] = findings.corruptions_fixed;
    json["leaks-fixed"] = findings.leaks_fixed;
    json["messages"] = findings.messages;
    for (const CheckReport::Part& part : report.parts) {
      Json& entry = json["parts"].emplace_back();
      entry["name"] = part.name;
      entry["size"] = part.size;
      entry["missing-bytes"] = part.lost_bytes;
    }
    return json;
  }

  void print(const CheckReport& report) const {
    const Findings& findings = report.findings;
    for (const std::string& message : findings.messages) fmt::print("{}\n", printable(message));
    const std::string none = findings.corruptions == 0 ? "none" : "none known to be";
    for (const CheckReport::Part& part : report.parts) {
      fmt::print("{}: {}, {} missing\n", printable(part.name), human_size(part.size),
                 part.lost_bytes == 0 ? none : size_text(part.lost_bytes));
    }
    if (findings.corruptions_fixed + findings.leaks_fixed != 0) {
      fmt::print("repaired {} and {}\n", counted(findings.corruptions_fixed, "error"),
                 counted(findings.leaks_fixed, "leaked cluster"));
    }
    std::string verdict = "no damage found";
    if (findings.leaks != 0)
      verdict = counted(findings.leaks, "leaked cluster") + "; leaks waste space and harm no data";
    if (findings.corruptions != 0) {
      const bool may_repair = !repair_ && (report.format == "qcow2" || report.format == "qed");
      verdict = fmt::format("damaged, with {}; {}", counted(findings.corruptions, "error"),
                            may_repair ? "back it up, then try --repair"
                                       : "use another copy, or `diskport serve -r --salvage`");
    }
    fmt::print("{}: {}\n", printable(path_), verdict);
  }

  std::string path_;
  OpenOptions options_;
  bool repair_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_check_command() { return std::make_unique<CheckCommand>(); }

}  // namespace diskport
