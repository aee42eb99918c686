#pragma once

#include "formats/driver/batch.h"
#include "formats/jobs/job.h"

namespace diskport {

struct GuestRange {
  GuestOffset end() const { return offset + length; }

  GuestOffset offset;
  uint64_t length = 0;
};

// Copies what a disk shows of its upper backing layers into its top layer.
class Backfill {
 public:
  struct Layers {
    Disk* below = nullptr;  // All the backing layers.
    uint32_t pulled = 0;    // How many of them are to go.
    Disk* kept = nullptr;   // The others, or null if there are none.
  };

  // With `records_zeros`, data that turns out to be zeros is marked, so that it is not read again.
  Backfill(Job& job, const OpenedImage& image, Layers layers, bool records_zeros);

  uint64_t cluster_size() const { return cluster_size_; }
  // Returns the next clusters before `end` in which `view` would change without the pulled layers,
  // about a batch of them, and moves `position` past them. Returns none only at the end.
  // REQUIRES: `view` is the disk or one of its snapshots, and `position` is at a cluster.
  Task<std::vector<GuestRange>> next_needed(Disk& view, GuestOffset& position,
                                            GuestOffset end) const;
  Task<uint64_t> count_needed(Disk& view) const;
  // Whether zeros in this range would show without being stored.
  Task<bool> shows_zeros_anyway(GuestRange range) const;

  // Reads the ranges from the backing layers, having made sure that there is room for them.
  Task<Batch> read(std::vector<GuestRange> ranges) const;
  // Several calls may be in progress.
  Task<> store(const Batch& batch) const;

 private:
  Task<bool> is_needed(GuestOffset offset, const BlockStatus& status) const;
  Task<> store_run(PartRange run) const;

  Job& job_;
  Disk& disk_;
  const std::string path_;  // Empty unless the image is a local file.
  const Layers layers_;
  const bool records_zeros_;
  const uint64_t cluster_size_;
};

// Divides data into runs of whole units that are all zeros or have none that is.
std::vector<PartRange> split_at_zeros(const PartRange& range, uint64_t unit);

}  // namespace diskport
