#include "cli/mount/mounter.h"

#include "cli/attach/mount_options.h"

namespace diskport {

std::optional<MountOutcome> first_outcome_for(const Volume& volume) {
  if (!volume.group.empty() || volume.layout.ends_with("-pool")) return std::nullopt;
  MountOutcome outcome{
      .name = volume.name, .size = volume.size, .content = volume.content, .note = volume.problem};
  if (outcome.note.empty() && !volume.content.is_file_system()) outcome.note = "no file system";
  return outcome;
}

std::string read_only_mount_options(std::string_view type) {
  // The default subvolume may show only some of the files, and the top one has them all.
  return fmt::format("ro,{}{}", guest_mount_options(type), type == "btrfs" ? ",subvolid=5" : "");
}

}  // namespace diskport
