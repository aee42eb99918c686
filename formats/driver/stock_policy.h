#pragma once

#include <algorithm>
#include <atomic>
#include "formats/block/layer_writer.h"
#include "formats/driver/table_cache.h"

namespace diskport {

// Decides when a writer keeps a stock of prepared clusters; see Allocation::is_prepared. That
// halves the syncs of a client which flushes every few small writes to an empty part of the disk.
class StockPolicy {
 public:
  explicit StockPolicy(uint64_t cluster_size)
      : cluster_size_(cluster_size), size_(std::clamp<uint64_t>(4 * kMiB / cluster_size, 8, 64)) {}

  // Whether it is worth finding out if a new allocation is over zeros.
  bool is_candidate(const Allocation& space) const {
    return space.is_zeroed && space.length <= size_ / 8 * cluster_size_;
  }

  // Thread-safe.
  TableCache::Order note_link(const Allocation& space) {
    if (space.is_over_zeros) linked_ += divide_up(space.length, cluster_size_);
    return space.is_over_zeros && space.is_prepared ? TableCache::Order::kAny
                                                    : TableCache::Order::kAfterData;
  }

  // Keeps the next commit from adding to the stock.
  void forget_links() { linked_ = 0; }

  // Returns how many clusters the commit that begins should add to the `left` ones.
  // REQUIRES: no other call of this is in progress.
  uint64_t note_commit(uint64_t left) {
    const uint64_t linked = linked_.exchange(0);
    if (linked == 0) return 0;
    const bool is_small = linked <= size_ / 2;
    return std::exchange(was_small_, is_small) && is_small && left < size_ / 2 ? size_ - left : 0;
  }

 private:
  const uint64_t cluster_size_;
  const uint64_t size_;               // in clusters
  std::atomic<uint64_t> linked_ = 0;  // the clusters over zeros since the last commit
  bool was_small_ = false;
};

}  // namespace diskport
