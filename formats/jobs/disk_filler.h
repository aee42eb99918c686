#pragma once

#include <map>

#include "formats/block/disk.h"
#include "formats/driver/batch.h"

namespace diskport {

// Writes a copy into an image that nobody else uses. It is for the tasks of one loop.
class DiskFiller {
 public:
  struct Options {
    // The disk does not read as zeros to begin with, so those cannot be left out.
    bool stores_zeros = false;
    bool compresses = false;
  };

  // Fails if the image cannot have compressed clusters, and those are asked for.
  DiskFiller(std::shared_ptr<Disk> disk, Options options);

  // Calls may overlap in time, but their ranges do not.
  // REQUIRES: to store zeros, the ranges consist of whole clusters.
  Task<> write(std::span<const PartRange> ranges);
  // Writes what is left, and closes the disk.
  Task<> close();

 private:
  // A cluster whose bytes come in several ranges.
  struct Partial {
    Buffer bytes;
    uint64_t received = 0;
    std::vector<PartRange> data;  // The ranges of `bytes` that are not known to be zeros.
  };
  struct Sorted;

  void sort_range(const PartRange& range, Sorted& sorted);
  void sort_unit(const PartRange& unit, Sorted& sorted) const;
  void add_to_partial(const PartRange& piece, Sorted& sorted);
  void give_up_partials(size_t kept, Sorted& sorted);
  Task<> write_sorted(const Sorted& sorted);
  Task<> write_pack(std::span<const PartRange> clusters);

  const std::shared_ptr<Disk> disk_;
  const Options options_;
  ClusterCompressor* const compressor_;
  const uint64_t unit_;  // Zeros are looked for, and data is compressed, in this unit.
  std::map<GuestOffset, Partial> partials_;
};

}  // namespace diskport
