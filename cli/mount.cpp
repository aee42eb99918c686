#include <nlohmann/json.hpp>
#include "cli/command.h"
#include "cli/report.h"
#include "cli/table.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/mount/mounting.h"
#include "server/process/background.h"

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
    arguments.add(json_option(json_));
    arguments.add(settings_.specs());
  }

  int run(const Arguments& arguments) override {
    // A mistake in the path is reported before anything that the machine lacks.
    canonical_name_of_file(path_);
    settings_.choose_way();
    settings_.builder.config.open.servers = servers();
    Background background;
    const auto on_ready = [&] {
      log::info("when done, run: diskport umount {}", shell_word(directory_));
      background.ready(arguments.has("verbose"));
    };
    return serve_mounted(
        {.settings = settings_,
         .sources = {path_},
         .directory = directory_,
         .report =
             [this](const std::vector<MountedGuest>& guests) { report(guests.front().volumes); },
         .on_ready = on_ready});
  }

 private:
  void report(const std::vector<MountOutcome>& outcomes) const {
    std::vector<TableRow> rows{{"VOLUME", "SIZE", "TYPE", "LABEL", "MOUNTED ON"}};
    Json report{{"directory", directory_},
                {"mode", settings_.options.is_isolated ? "isolated" : "kernel"},
                {"volumes", Json::array()}};
    for (const MountOutcome& outcome : outcomes) {
      std::string place = "not mounted: " + outcome.note;
      if (outcome.is_mounted) {
        place = std::filesystem::path(directory_) / outcome.name;
        if (!outcome.note.empty()) log::warning("{}: {}", outcome.name, outcome.note);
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

  MountSettings settings_;
  StorageName path_;
  std::string directory_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_mount_command() { return std::make_unique<MountCommand>(); }

}  // namespace diskport
