#include <nlohmann/json.hpp>

#include "cli/command.h"
#include "cli/report.h"
#include "cli/table.h"
#include "formats/image/image_volumes.h"
#include "formats/image/locate.h"
#include "io/base/text.h"

namespace diskport {
namespace {

Json json_of(const Volume& volume) {
  return {{"name", volume.name},
          {"size", volume.size},
          {"type", text_or_null(volume.content.type)},
          {"label", text_or_null(volume.content.label)},
          {"uuid", text_or_null(volume.content.uuid)},
          {"layout", volume.layout},
          {"volume-group", text_or_null(volume.group)},
          {"readable", volume.range.has_value()},
          {"problem", text_or_null(volume.problem)}};
}

Json json_of(const VolumeTree& tree) {
  Json report{{"volumes", Json::array()}, {"disks", Json::array()}};
  for (const Volume* volume : tree.volumes()) report["volumes"].push_back(json_of(*volume));
  for (const DiskLayout& disk : tree.disks) {
    report["disks"].push_back({{"name", disk.whole.name},
                               {"size", disk.whole.size},
                               {"partition-table", text_or_null(disk.table_type)},
                               {"sector-size", disk.whole.sector_size},
                               {"problem", text_or_null(disk.whole.problem)}});
  }
  return report;
}

TableRow row_of(const Volume& volume, std::string_view branch) {
  std::string note = volume.problem;
  const auto mention = [&](const std::string& fact) {
    note = note.empty() ? fact : fmt::format("{}; {}", fact, note);
  };
  if (!volume.group.empty()) mention("in " + volume.group);
  if (volume.layout == "striped") mention(volume.layout);
  if (volume.layout == "disk" && volume.sector_size != kSectorSize)
    mention(fmt::format("{}-byte sectors", volume.sector_size));
  const bool has_only_layout = !volume.range && volume.layout != "partition";
  return {std::string(branch) + volume.name, human_size(volume.size),
          has_only_layout ? volume.layout : volume.content.type, volume.content.label, note};
}

void print_tree(const VolumeTree& tree) {
  constexpr size_t kTypeColumn = 2;
  std::vector<TableRow> rows{{"NAME", "SIZE", "TYPE", "LABEL", "NOTE"}};
  const auto add_branches = [&](const std::vector<Volume>& volumes) {
    for (const Volume& volume : volumes)
      rows.push_back(row_of(volume, &volume == &volumes.back() ? "└─" : "├─"));
  };
  for (const DiskLayout& disk : tree.disks) {
    rows.push_back(row_of(disk.whole, ""));
    if (!disk.table_type.empty()) rows.back()[kTypeColumn] = disk.table_type;
    add_branches(disk.partitions);
  }
  for (const VolumeGroup& group : tree.groups) {
    rows.push_back({group.name, human_size(group.size), "volume group"});
    add_branches(group.volumes);
  }
  print_table(std::move(rows));
}

class VolumesCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "volumes"; }
  std::string summary() const override {
    return "Show the partitions, logical volumes and file systems in an image or a backup";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to look into");
    arguments.add(json_option(json_));
    arguments.add(builder_.reading_options());
  }

 private:
  Task<int> perform() override {
    builder_.config.open.servers = servers();
    const OpenOptions options = builder_.finish_for_reading();
    const LocationPtr location = locate(path_, options.paths.remote);
    const OpenedImage image = co_await open_image(*location, options);
    co_await warn_of_damage(image, path_.shown(), options.salvage);
    require_disks(image, path_.shown());
    const VolumeTree* tree = co_await volumes_of(image);
    json_ ? print_json(json_of(*tree)) : print_tree(*tree);
    co_return 0;
  }

  StorageName path_;
  ExportConfigBuilder builder_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_volumes_command() { return std::make_unique<VolumesCommand>(); }

}  // namespace diskport
