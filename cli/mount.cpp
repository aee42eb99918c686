#include <nlohmann/json.hpp>
#include "cli/command.h"
#include "cli/report.h"
#include "cli/table.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/mount/mounting.h"

namespace diskport {
namespace {

class MountCommand final : public Command {
 public:
  std::string name() const override { return "mount"; }
  std::string summary() const override {
    return "Mount every file system of an image or a backup, read-only";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to mount");
    arguments.operand("DIR", directory_, Arguments::kRequired,
                      "An empty or new directory, below which each volume appears");
    arguments.add(switch_option("isolated", 0, is_isolated_,
                                "Mount inside a small VM, for a guest that you do not trust "
                                "(default without root or the nbd module)"));
    arguments.add(json_option(json_));
    arguments.add(builder_.reading_options());
    arguments.add(OptionSpecs{cache_size_option(flags_), aio_option(flags_)});
  }

  int run(const Arguments& arguments) override {
    const std::string source = canonical_name_of_file(path_);
    choose_way();
    builder_.config.path = path_;
    builder_.config.open.servers = servers();
    return serve_mounted({.settings = flags_,
                          .builder = builder_,
                          .source = source,
                          .directory = directory_,
                          .is_isolated = is_isolated_,
                          .keeps_stderr = arguments.has("verbose"),
                          .report = std::bind_front(&MountCommand::report, this)});
  }

 private:
  void choose_way() {
    if (is_isolated_) return require_isolated_mounter();
    try {
      require_kernel_client();
    } catch (const Error& error) {
      log::info("{}", error.what());
      is_isolated_ = true;
      require_isolated_mounter();
      log::info("mounting inside a small VM instead");
    }
  }

  void report(const std::vector<MountOutcome>& outcomes) const {
    std::vector<TableRow> rows{{"VOLUME", "SIZE", "TYPE", "LABEL", "MOUNTED ON"}};
    Json report{{"directory", directory_},
                {"mode", is_isolated_ ? "isolated" : "kernel"},
                {"volumes", Json::array()}};
    for (const MountOutcome& outcome : outcomes) {
      std::string place = "not mounted: " + outcome.note;
      if (outcome.is_mounted) {
        place = std::filesystem::path(directory_) / outcome.name;
        if (!outcome.note.empty()) log::warning("{}: {}", outcome.name, outcome.note);
        if (outcome.content.type == "ntfs")
          log::info("{}: the log of NTFS is not replayed, so the last changes may be missing",
                    outcome.name);
      }
      rows.push_back({outcome.name, human_size(outcome.size), outcome.content.type,
                      outcome.content.label, place});
      report["volumes"].push_back({{"name", outcome.name},
                                   {"size", outcome.size},
                                   {"type", text_or_null(outcome.content.type)},
                                   {"label", text_or_null(outcome.content.label)},
                                   {"uuid", text_or_null(outcome.content.uuid)},
                                   {"mounted-on", outcome.is_mounted ? Json(place) : Json()},
                                   {"note", text_or_null(outcome.note)}});
    }
    json_ ? print_json(report) : print_table(std::move(rows));
    if (std::fflush(stdout) != 0) fail_system(errno, "cannot write the output");
    if (std::ranges::none_of(outcomes, &MountOutcome::is_mounted))
      fail(EINVAL,
           "{}: it has no file system that could be mounted; `diskport attach` gives its raw disk",
           path_);
  }

  Config flags_;
  ExportConfigBuilder builder_;
  StorageName path_;
  std::string directory_;
  bool is_isolated_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_mount_command() { return std::make_unique<MountCommand>(); }

}  // namespace diskport
