#pragma once

#include "formats/block/disk.h"
#include "formats/driver/batch.h"
#include "formats/image/servers.h"

namespace diskport {

// The cluster size of a backup, and so the unit in which disks are compared.
inline constexpr uint64_t kBackupUnit = FrozenView::kUnit;

// Marks the units that are dirty in `among`, and in which the disk may hold anything but zeros.
Task<> mark_data(Disk& disk, const DirtyBitmap& among, DirtyBitmap& units);

// A copy of those units of a disk that differ from another disk.
struct Differences {
  Disk* disk = nullptr;
  const DirtyBitmap* units = nullptr;  // Only these are looked at.
  Disk* before = nullptr;              // If this is null, all of them count as different.
  ServedView* served = nullptr;        // The view that `disk` reads, if any.
  std::string name{};                  // These two are for the progress.
  std::string activity{};
  uint64_t rate = 0;
};

// Passes the units to `write` in order, and returns how many bytes of the disk it has read.
Task<uint64_t> copy_differences(const Differences& differences,
                                std::function<Task<>(std::span<const PartRange>)> write);

}  // namespace diskport
