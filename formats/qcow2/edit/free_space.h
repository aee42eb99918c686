#pragma once

#include "formats/driver/cluster_tally.h"

namespace diskport::qcow2 {

// Finds room for new structures in an image that nobody is serving. It avoids the `taken` clusters,
// which are those that the header in the file still leads to.
class FreeSpace {
 public:
  FreeSpace(ClusterTally taken, uint64_t cluster_size)
      : taken_(std::move(taken)), cluster_size_(cluster_size) {}

  // Takes the first range of free clusters that holds `bytes`. It may be past the end of the file.
  HostRange take(uint64_t bytes) {
    const uint64_t clusters = divide_up(bytes, cluster_size_);
    while (taken_.count(first_free_) != 0)
      first_free_ = taken_.end_of_run(first_free_, taken_.end());
    uint64_t start = first_free_;
    for (uint64_t next = start; next < start + clusters; ++next) {
      if (taken_.count(next) != 0) start = next + 1;
    }
    const HostRange range{HostOffset(start * cluster_size_), clusters * cluster_size_};
    taken_.add(range);
    return range;
  }

  void mark_taken(HostRange range) { taken_.add(range); }
  const ClusterTally& taken() const { return taken_; }

 private:
  ClusterTally taken_;
  uint64_t cluster_size_;
  uint64_t first_free_ = 0;
};

}  // namespace diskport::qcow2
