#pragma once

#include "formats/block/layer_writer.h"
#include "formats/driver/file_space.h"
#include "formats/driver/stock_policy.h"
#include "formats/qed/tables.h"
#include "io/async/async_mutex.h"

namespace diskport::qed {

// Clusters are appended and never freed, so one rule keeps the image consistent: a table entry is
// written to the file only after a sync has made what it points to durable. A crash can then only
// leak clusters. The header has kNeedsCheck set for as long as that is possible, so that the next
// writer looks for them.
class Writer final : public LayerWriter, public ClusterAllocator {
 public:
  // New clusters are allocated from `free_from` on.
  // REQUIRES: `free_from` is the start of a cluster, and nothing after it is in use.
  Writer(Tables& tables, HostOffset free_from);

  uint64_t cluster_size() const override { return tables_.header.cluster_size; }
  uint64_t zero_unit(const Extent& extent, ZeroMode mode) const override;
  void begin_change(GuestOffset offset, uint64_t length) override;
  bool has_found_damage() const override { return tables_.guard.has_found_damage(); }
  void check_overwrite(const Extent& extent) override;
  ClusterAllocator* allocator() override { return this; }
  Task<Allocation> allocate(GuestOffset offset, uint64_t length) override;
  Task<> link(const Allocation& allocation) override;
  Task<> abandon(const Allocation& allocation) override;
  Task<uint64_t> mark_zeros(GuestOffset offset, uint64_t length, ZeroMode mode) override;
  bool wants_commit() const override;
  bool has_uncommitted_changes() const override { return tables_.cache.has_changes(); }
  bool has_changes_at_risk() const override { return tables_.cache.has_changes_at_risk(); }
  Task<bool> commit_round(NextCommit next) override;
  bool needs_mark_clean() const override { return needs_check_ && !tables_.guard.has_tripped(); }
  Task<> mark_clean() override;
  Task<> close() override;

 private:
  Task<> set_needs_check(bool needed);
  Task<TableCache::Slice> writable_entries(GuestOffset offset);
  Task<> add_table(const TableCache::Slice& l1, GuestOffset offset);
  void store_entries(const TableCache::Slice& entries, GuestOffset offset, size_t count,
                     uint64_t first, uint64_t step, TableCache::Order order);
  Task<HostOffset> restock();
  Task<Allocation> take_space(uint64_t min_length, uint64_t max_length);

  Tables& tables_;
  File& file_;
  StockPolicy stock_policy_{tables_.header.cluster_size};
  std::atomic<HostOffset> prepared_end_{};  // The file's size is durable up to here.
  // The entries of the commit that is under way. What they point to is durable.
  TableCache::Snapshot committing_;

  // This guards changes to the header and to needs_check_.
  AsyncMutex header_mutex_;
  std::atomic<bool> needs_check_ = false;  // kNeedsCheck is known to be durably set.

  // This is held while an L2 table is added. It is taken before space_mutex_.
  AsyncMutex new_table_mutex_;

  // This guards the fields below.
  AsyncMutex space_mutex_;
  FileSpace space_;
  HostOffset free_from_;
  // Space from failed writes. It is used first, or each write to a full file system would leak.
  std::vector<HostRange> abandoned_;
};

}  // namespace diskport::qed
