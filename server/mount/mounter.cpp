#include "server/mount/mounter.h"

#include "io/base/text.h"
#include "server/attach/mount_options.h"

namespace diskport {

void MountOutcome::tag_content() {
  if (!content.uuid.empty()) tags.push_back("UUID=" + content.uuid);
  if (!content.label.empty()) tags.push_back("LABEL=" + content.label);
}

std::string Guest::export_of(const Volume& volume) const {
  return name + "/" + percent_encoded(volume.name);
}

std::string lack_of_file_system(const VolumeContent& content) {
  if (content.is_file_system()) return "";
  if (content.usage == "crypto") return "it is encrypted";
  if (content.type == kDynamicDiskMember) return "it is part of a Windows dynamic disk";
  if (content.type == kZfsMember)
    return "it is part of a ZFS pool; use `diskport attach -r` and `zpool import -o readonly=on`";
  return content.usage == "raid" ? "it is part of an array or a volume group" : "no file system";
}

std::optional<MountOutcome> first_outcome_for(const Volume& volume) {
  const VolumeContent& content = volume.content;
  if (!volume.group.empty() || volume.layout.ends_with("-pool") || content.type == kBsdSlice)
    return std::nullopt;
  MountOutcome outcome{
      .name = volume.name, .size = volume.size, .content = content, .note = volume.problem};
  outcome.may_hold_files =
      !volume.problem.empty() || (!content.usage.empty() && content.usage != "other");
  if (outcome.note.empty()) outcome.note = lack_of_file_system(content);
  outcome.tag_content();
  if (!volume.id.empty())
    outcome.tags.push_back((volume.layout == "partition" ? "PARTUUID=" : "LVM=") + volume.id);
  if (!volume.partition_label.empty())
    outcome.tags.push_back("PARTLABEL=" + volume.partition_label);
  return outcome;
}

std::vector<MountOrder> mount_orders_for(const Guest& guest, const MountOutcome& volume,
                                         const MountOptions& options) {
  const VolumeContent& content = volume.content;
  const std::string common = "ro," + guest_mount_options(content.type);
  std::vector<MountOrder> orders{{guest.directory / volume.name, common}};
  if (content.type == "ufs")
    orders.front().options += content.version == "2" ? ",ufstype=ufs2" : ",ufstype=44bsd";
  if (content.type != "btrfs") return orders;
  // The default subvolume may hold only some of the files. Subvolume 5 is the top level.
  orders.front().options += ",subvolid=5";
  if (options.is_temporary)
    orders.push_back({guest.directory / kDefaultSubvolumes / volume.name, common});
  return orders;
}

// Neither ntfs-3g nor ntfs3 replays the log for a read-only mount. A rehearsal comes first, since a
// replay that stops halfway could do harm. The log of a running Windows 8 or later needs the flag
// k.
std::string replay_ntfs_log(const NtfsRecovery& recover) {
  std::optional<std::string> failure = recover("-ksn");
  // Linux empties the log when it writes to the volume.
  if (failure && failure->find("has been wiped out") != std::string::npos) return "";
  if (!failure) failure = recover("-ks");
  if (!failure) return "";
  return fmt::format("its log cannot be replayed ({}), so the last changes may be missing",
                     *failure);
}

}  // namespace diskport
