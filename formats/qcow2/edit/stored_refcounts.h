#pragma once

#include <functional>

#include "formats/driver/cluster_tally.h"
#include "formats/qcow2/refcount_block.h"

namespace diskport::qcow2 {

// Reads and changes the refcount blocks of an image that nobody is serving. They are changed in
// place, so no cluster is allocated.
class StoredRefcounts {
 public:
  // Is given the clusters from `first` up to `end`, which have one count in the tally and one
  // refcount. It returns the refcount that they should have.
  using Rule = std::function<uint64_t(uint64_t first, uint64_t end, uint64_t refcount)>;

  // REQUIRES: `table` is the image's refcount table, and each entry is 0 or points to a valid
  // block.
  StoredRefcounts(File& file, const Header& header, std::vector<Be64> table);

  // Returns one past the last cluster that the table can cover.
  uint64_t end() const { return table_.size() * per_block_; }
  uint64_t clusters_per_block() const { return per_block_; }
  bool has_block(uint64_t cluster) const {
    return cluster < end() && table_[cluster / per_block_] != 0;
  }
  // Returns where the table and its blocks are stored.
  std::vector<HostRange> structures() const;

  // Applies the rule to each cluster from `first` up to `end` that has a block. It writes only the
  // sectors that change, and does not sync.
  Task<> update(uint64_t first, uint64_t end, const ClusterTally& tally, const Rule& rule);
  // Returns the first of `count` adjacent free clusters from `from` on, near either end of the
  // file. Returns nothing if the search reaches a cluster that has no block. REQUIRES: `count` is
  // not 0.
  Task<std::optional<uint64_t>> find_free(uint64_t from, uint64_t count);

 private:
  File* file_;
  uint64_t cluster_size_;
  RefcountCodec codec_;
  uint64_t per_block_;
  HostRange table_place_;
  std::vector<Be64> table_;
};

}  // namespace diskport::qcow2
