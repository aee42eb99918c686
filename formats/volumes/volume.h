// The block devices inside the disks of an image or a backup.
#pragma once

#include <optional>

#include "formats/volumes/content.h"

namespace diskport {

struct Volume {
  // "PART" for a whole disk, "PART/pN" for a partition, and "VG/LV" for a logical volume. Each
  // component is safe to use as a file name.
  std::string name;
  uint64_t size = 0;
  // "disk", "partition", or for a logical volume LVM's word, such as "linear", "thin" or "raid1".
  std::string layout{};
  // Absent if only the guest's own drivers could put the volume together, or some of it is missing.
  std::optional<DiskRange> range{};
  VolumeContent content{};
  std::string problem{};  // Why there is no range, or what else is wrong. It may be empty.
  uint64_t sector_size = kSectorSize;
  std::string group{};         // For a physical volume, the name of its volume group.
  bool has_snapshots = false;  // They are LVM's, and writing to the volume would corrupt them.
  // A partition's PARTUUID, or the IDs of a logical volume's group and of itself, without hyphens.
  std::string id{};
  std::string partition_label{};
};

struct DiskLayout {
  Volume whole;                   // It has no content if the disk has a partition table.
  std::string_view table_type{};  // "dos", "gpt" or empty
  std::vector<Volume> partitions{};
};

struct VolumeGroup {
  std::string name;
  uint64_t size = 0;
  std::vector<Volume> volumes{};
};

struct VolumeTree {
  // Returns the partitions, the disks that have no partition table, and the logical volumes.
  std::vector<const Volume*> volumes() const;
  // This also finds a disk that has a partition table. Returns null if there is no such name.
  const Volume* find(std::string_view name) const;

  std::vector<DiskLayout> disks;
  std::vector<VolumeGroup> groups;
};

struct NamedDisk {
  std::string part;  // empty for a plain image
  DiskRange range;
};

// Returns "disk" for the part of a plain image, and otherwise the part's name made safe.
std::string volume_name_of_part(std::string_view part);

// Damage is recorded with the volume that it concerns. This fails only if there are more volumes
// than any real guest has. The partition table on a member of a RAID array is that of the array, so
// it is read only with `salvage`.
Task<VolumeTree> find_volumes(std::span<const NamedDisk> disks, bool salvage = false);

}  // namespace diskport
