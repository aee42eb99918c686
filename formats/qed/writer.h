#pragma once

#include "formats/block/layer_writer.h"
#include "formats/driver/file_space.h"
#include "formats/qed/tables.h"
#include "io/async/async_mutex.h"

namespace diskport::qed {

// Clusters are appended and never freed, so one barrier keeps the image sound: table entries reach
// the file only after a sync has made what they point to durable.
class Writer final : public LayerWriter, public ClusterAllocator {
 public:
  // New clusters go from `free_from` on.
  Writer(Tables& tables, HostOffset free_from);

  uint64_t cluster_size() const override { return tables_.header.cluster_size; }
  uint64_t zero_unit(const Extent& extent, ZeroMode mode) const override;
  void begin_change(GuestOffset offset, uint64_t length) override;
  void check_overwrite(const Extent& extent) override;
  ClusterAllocator* allocator() override { return this; }
  Task<Allocation> allocate(GuestOffset offset, uint64_t length) override;
  Task<> link(const Allocation& allocation) override;
  Task<> abandon(const Allocation& allocation) override;
  Task<uint64_t> mark_zeros(GuestOffset offset, uint64_t length, ZeroMode mode) override;
  bool wants_commit() const override;
  Task<> commit() override;
  bool needs_mark_clean() const override { return needs_check_ && !tables_.guard.has_tripped(); }
  Task<> mark_clean() override;

 private:
  Task<> set_needs_check(bool needed);
  Task<TableCache::Slice> writable_entries(GuestOffset offset);
  Task<> add_table(const TableCache::Slice& l1);
  Task<Allocation> take_space(uint64_t min_length, uint64_t max_length);

  Tables& tables_;
  File& file_;
  std::atomic<bool> needs_check_ = false;
  AsyncMutex header_mutex_;
  AsyncMutex new_table_mutex_;

  AsyncMutex space_mutex_;
  FileSpace space_;
  HostOffset free_from_;
  std::vector<HostRange> abandoned_;  // used first, or a full disk would leave leaks
};

}  // namespace diskport::qed
