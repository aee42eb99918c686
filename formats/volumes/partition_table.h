// Reads MBR and GPT partition tables, and numbers their partitions as Linux does.
#pragma once

#include <optional>

#include "formats/volumes/disk_range.h"

namespace diskport {

// Linux ignores any partition with a higher number.
inline constexpr unsigned kMaxPartitionNumber = 255;
inline constexpr uint64_t kLargeSectorSize = 4096;

// A partition may reach past the end of its disk, or overlap another.
struct Partition {
  enum Kind : uint8_t { kOrdinary, kSlice, kOfDynamicDisk };

  unsigned number = 0;
  uint64_t offset = 0;
  uint64_t size = 0;
  Kind kind = kOrdinary;  // A slice has the partitions of a BSD, which the table lists as well.
  // These are what blkid calls PARTUUID and PARTLABEL. Either may be empty.
  std::string id{};
  std::string label{};
};

struct PartitionTable {
  std::string_view type;  // "dos" or "gpt", as blkid names them
  uint64_t sector_size = kSectorSize;
  std::vector<Partition> partitions{};
  std::string problem{};  // What is damaged, or empty.
};

// The first sector of a disk, as far as it says what the disk's table is.
struct MasterBootRecord {
  enum Kind : uint8_t { kNone, kPartitions, kProtective };

  Kind kind = kNone;
  uint64_t last_protected_sector = 0;  // For kProtective: where the GPT's backup header was put.
};

Task<MasterBootRecord> read_master_boot_record(const DiskRange& disk);

// Returns the primary and the logical partitions, but not the extended partition around those, and
// then the partitions in BSD slices. An MBR does not record its sector size.
Task<PartitionTable> read_mbr(const DiskRange& disk, uint64_t sector_size);

// Finds the sector size by itself, and falls back to the backup header. Returns nothing if neither
// copy is valid.
Task<std::optional<PartitionTable>> read_gpt(const DiskRange& disk, const MasterBootRecord& mbr);

}  // namespace diskport
