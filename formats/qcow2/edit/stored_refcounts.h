#pragma once

#include <functional>

#include "formats/qcow2/refcount_block.h"

namespace diskport::qcow2 {

// The refcount blocks in the file of an image that nobody is serving. They are changed in place,
// which takes no new space.
class StoredRefcounts {
 public:
  // Returns the refcount that a cluster is to have.
  using Rule = std::function<uint64_t(uint64_t cluster, uint64_t refcount)>;

  // `table` is the refcount table, without the entries that cannot be right.
  StoredRefcounts(File& file, const Header& header, std::vector<Be64> table);

  // One past the last cluster that the table has room for.
  uint64_t end() const { return table_.size() * per_block_; }
  uint64_t clusters_per_block() const { return per_block_; }
  bool has_block(uint64_t cluster) const {
    return cluster < end() && table_[cluster / per_block_] != 0;
  }
  // The table and its blocks.
  std::vector<HostRange> structures() const;

  // Applies the rule to each cluster from `first` up to `end` that has a block. It writes only the
  // sectors that change, and does not sync.
  Task<> update(uint64_t first, uint64_t end, const Rule& rule);
  // The first of `count` adjacent free clusters from `from` on. Nothing if a range without a block
  // comes first.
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
