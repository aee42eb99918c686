#include "server/mount/mounter.h"

#include "server/attach/mount_options.h"

namespace diskport {

std::string lack_of_file_system(const VolumeContent& content) {
  if (content.is_file_system()) return "";
  if (content.usage == "crypto") return "it is encrypted";
  if (content.type == kDynamicDiskMember) return "it is part of a Windows dynamic disk";
  return content.usage == "raid" ? "it is part of an array or a volume group" : "no file system";
}

std::optional<MountOutcome> first_outcome_for(const Volume& volume) {
  if (!volume.group.empty() || volume.layout.ends_with("-pool") || volume.content.type == kBsdSlice)
    return std::nullopt;
  MountOutcome outcome{
      .name = volume.name, .size = volume.size, .content = volume.content, .note = volume.problem};
  if (outcome.note.empty()) outcome.note = lack_of_file_system(volume.content);
  return outcome;
}

std::string read_only_mount_options(const VolumeContent& content) {
  std::string options = "ro," + guest_mount_options(content.type);
  // The default subvolume may hold only some of the files. Subvolume 5 is the top level.
  if (content.type == "btrfs") options += ",subvolid=5";
  if (content.type == "ufs") options += content.version == "2" ? ",ufstype=ufs2" : ",ufstype=44bsd";
  return options;
}

}  // namespace diskport
