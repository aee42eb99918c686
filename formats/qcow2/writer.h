#pragma once

#include "formats/block/layer_writer.h"
#include "formats/qcow2/bitmap_store.h"
#include "formats/qcow2/refcounts.h"

namespace diskport::qcow2 {

// Remaps clusters in memory, and commits in an order that leaves a crash nothing worse than leaks:
//
//   1. data, new tables and raised refcounts   2. sync
//   3. the L1 and L2 entries pointing to them  4. sync
//   5. lowered refcounts of what they pointed to before; only now can that be reused
//
// A commit needs no new space: each table slice is reserved in the file before it is first edited.
// With lazy refcounts, the dirty bit stands in for writing refcounts until the image settles.
class Writer final : public LayerWriter, public ClusterAllocator {
 public:
  // The image is neither dirty nor corrupt.
  static Task<std::unique_ptr<Writer>> open(Tables& tables, Cache& cache, BitmapStore& bitmaps);
  Writer(Tables& tables, Cache& cache, BitmapStore& bitmaps, std::vector<Be64> refcount_table);

  uint64_t cluster_size() const override { return cluster_size_; }
  uint64_t write_unit() const override { return tables_.cipher ? kSectorSize : 1; }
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
  uint64_t release_count() const override { return release_count_; }
  bool needs_mark_clean() const override;
  Task<> mark_clean() override;
  Task<> close() override;

 private:
  bool has_data_file() const { return tables_.data_file != tables_.file; }
  Task<L2Entries> writable_entries(GuestOffset offset);
  Task<> replace_table(const TableCache::Slice& l1);
  Task<> fill_table(const Refcounts::Grant& table, L1Entry original);
  Task<> release_unused(HostRange clusters);
  Cluster replaceable_cluster(const L2Entries& entries, size_t index);
  Refcounts::Goals goals_for(const L2Entries& entries, uint64_t clusters) const;
  HostRange reclaim(GuestOffset first, uint64_t clusters, HostOffset goal);
  void release_trimmed(GuestOffset offset, const Cluster& cluster);
  Task<> free_in_data_file(HostRange range, ZeroMode mode);
  void release_after_commit(const Cluster& cluster);
  void release_after_commit(HostRange storage);
  Task<> store_entries();

  Tables& tables_;
  BitmapStore& bitmaps_;
  const L2Codec& codec_;
  const uint64_t cluster_size_;
  HeaderWriter header_;
  Refcounts refcounts_;
  AsyncMutex new_table_mutex_;
  std::atomic<bool> is_marked_dirty_ = false;
  std::atomic<bool> is_marked_corrupt_ = false;
  std::atomic<uint64_t> release_count_ = 0;

  // Unlinked in memory, and perhaps not yet on the disk.
  mutable std::mutex unlinked_mutex_;
  std::vector<HostRange> unlinked_;
  std::map<GuestOffset, HostOffset> trimmed_;  // more of that, as clusters with their last owners
  uint64_t unlinked_bytes_ = 0;
  uint64_t bytes_allocated_since_unlink_ = 0;
};

}  // namespace diskport::qcow2
