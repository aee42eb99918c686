#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <string_view>

namespace diskport {

// Whether the host's kernel may be given a file system of this type. The guest chooses the type,
// and must not get to load a little-used driver, or one that opens devices by name, as f2fs does.
inline bool is_mountable_type(std::string_view type) {
  constexpr std::array<std::string_view, 10> kTypes{"ext2", "ext3",  "ext4", "xfs",     "btrfs",
                                                    "vfat", "exfat", "ntfs", "iso9660", "udf"};
  return std::ranges::count(kTypes, type) != 0;
}

// Returns the options with which a guest's file system of this type should always be mounted.
inline std::string guest_mount_options(std::string_view type) {
  std::string options = "nosuid,nodev,noexec";
  // This overrides errors=panic in the guest's superblock.
  if (type.starts_with("ext")) options += ",errors=remount-ro";
  // Every backup of a guest has the same UUID, and XFS would refuse the second.
  if (type == "xfs") options += ",nouuid";
  if (type == "vfat") options += ",utf8";
  return options;
}

}  // namespace diskport
