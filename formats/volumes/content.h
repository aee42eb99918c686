#pragma once

#include "formats/volumes/disk_range.h"

namespace diskport {

// blkid has no words for these two, which only a partition table shows.
inline constexpr std::string_view kBsdSlice = "BSD_slice";
inline constexpr std::string_view kDynamicDiskMember = "LDM_member";
inline constexpr std::string_view kZfsMember = "zfs_member";

// What a volume holds, in the words of blkid. A field is empty if it does not apply. The label may
// have any bytes in it.
struct VolumeContent {
  bool is_file_system() const { return usage == "filesystem"; }
  bool is_physical_volume() const { return type == "LVM2_member"; }
  bool is_raid_member() const { return type.ends_with("_raid_member"); }

  std::string type;   // such as "ext4", "swap" or "crypto_LUKS"
  std::string usage;  // "filesystem", "raid", "crypto" or "other"
  std::string label{};
  std::string uuid{};
  std::string version{};
  bool has_external_journal = false;
  bool needs_replay = false;  // Its journal may have changes that are nowhere else yet.
  bool is_ambiguous = false;  // It has the signatures of several types, and so gets none.
};

// Fails if the start of the volume cannot be read.
Task<VolumeContent> identify_content(const DiskRange& volume);

// Whether the volume has an NTFS that lies within it in one piece.
Task<bool> is_whole_ntfs(const DiskRange& volume);

// REQUIRES: the volume has such a file system.
Task<uint64_t> size_of_iso9660(const DiskRange& volume);

}  // namespace diskport
