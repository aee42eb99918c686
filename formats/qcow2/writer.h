#pragma once

#include <atomic>
#include <map>
#include <mutex>

#include "formats/block/layer_writer.h"
#include "formats/qcow2/bitmap_store.h"
#include "formats/qcow2/compressed_space.h"
#include "formats/qcow2/refcounts.h"

namespace diskport::qcow2 {

// Changes the L1 and L2 entries in memory, and commits the changes in three steps:
//
//   1. Write data, new tables and raised refcounts. Sync.
//   2. Write the entries that point to them. Sync.
//   3. Lower the refcounts of what they pointed to before. Only now can that be reused.
//
// In this order, an entry in the file never points to a cluster that is unwritten or free, so a
// crash can do no worse than leak clusters. The sync of step 2 may also serve step 1 of the next
// commit. Steps 1 and 2 share one sync if each entry may reach the file before its data, as
// Allocation::is_prepared describes.
//
// A commit needs no new space, because each table slice is reserved in the file before it is first
// changed. Refcounts are written even if the image allows them to be lazy: they share the sync of
// the data, and rebuilding them after a crash would mean reading every table.
//
// Thread-safe, under the conditions that LayerWriter and ClusterAllocator state.
class Writer final : public LayerWriter, public ClusterAllocator, public ClusterCompressor {
 public:
  // Checks the image and starts tracking changes in its bitmaps. If the check finds corruption, the
  // writer is still returned, but it refuses every change.
  // REQUIRES: the image is marked neither dirty nor corrupt, as after prepare_for_writing().
  static Task<std::unique_ptr<Writer>> open(Tables& tables, const OpenContext& context,
                                            BitmapStore& bitmaps);
  Writer(Tables& tables, Cache& cache, BitmapStore& bitmaps, std::vector<Be64> refcount_table);

  uint64_t cluster_size() const override { return cluster_size_; }
  uint64_t write_unit() const override { return tables_.cipher ? kSectorSize : 1; }
  uint64_t zero_unit(const Extent& extent, ZeroMode mode) const override;
  void begin_change(GuestOffset offset, uint64_t length) override;
  void begin_trial(GuestOffset offset, uint64_t length) override {
    bitmaps_.record_trial(offset, length);
  }
  bool has_found_damage() const override { return tables_.guard.has_found_damage(); }
  void check_overwrite(const Extent& extent) override;
  ClusterAllocator* allocator() override { return this; }
  Task<Allocation> allocate(GuestOffset offset, uint64_t length) override;
  Task<> link(const Allocation& allocation) override;
  Task<> abandon(const Allocation& allocation) override;
  Task<uint64_t> mark_zeros(GuestOffset offset, uint64_t length, ZeroMode mode) override;
  ClusterCompressor* compressor() override;
  ByteVector compress(ConstBytes cluster) const override;
  Task<> store(std::span<const CompressedCluster> clusters) override;
  Task<HostRange> store_unlinked(GuestOffset offset, ConstBytes clusters) override;
  bool wants_commit() const override;
  bool has_uncommitted_changes() const override { return tables_.cache.has_changes(); }
  bool has_changes_at_risk() const override { return tables_.cache.has_changes_at_risk(); }
  Task<bool> commit_round(NextCommit next) override;
  HostOffset first_free_offset() const override { return refcounts_.first_free_offset(); }
  uint64_t release_count() const override { return release_count_; }
  bool needs_mark_clean() const override;
  Task<> mark_clean() override;
  Task<> close() override;

 private:
  struct Commit {
    TableCache::Snapshot entries;
    std::vector<HostRange> unlinked;  // what the entries no longer point to
  };

  bool has_data_file() const { return tables_.has_data_file(); }
  Task<L2Entries> writable_entries(GuestOffset offset);
  Task<> replace_table(const TableCache::Slice& l1, GuestOffset offset);
  Task<> fill_table(const Refcounts::Grant& table, L1Entry original);
  Task<> release_unused(HostRange clusters);
  Cluster replaceable_cluster(const L2Entries& entries, size_t index);
  Refcounts::Goals goals_for(const L2Entries& entries, uint64_t clusters) const;
  HostRange reclaim(GuestOffset first, uint64_t clusters, HostOffset goal);
  void release_trimmed(GuestOffset offset, const Cluster& cluster);
  Task<> free_in_data_file(HostRange range, ZeroMode mode);
  void release_after_commit(const Cluster& cluster);
  void release_after_commit(HostRange storage, bool may_free);
  Commit begin_commit();
  Task<> store_and_sync(NextCommit next, Commit& begun);
  Task<> release(std::vector<HostRange> unlinked);

  Tables& tables_;
  BitmapStore& bitmaps_;
  const L2Codec& codec_;
  const uint64_t cluster_size_;
  HeaderWriter header_;
  Refcounts refcounts_;
  CompressedSpace compressed_space_;
  StockPolicy stock_policy_{cluster_size_};
  // Held while an L1 entry is changed. Requests for different clusters may need the same new table.
  AsyncMutex new_table_mutex_;
  std::atomic<bool> is_marked_corrupt_ = false;
  std::atomic<uint64_t> release_count_ = 0;
  Commit committing_;  // The commit that has done step 1 and not yet step 2, if there is one.

  // Guards the fields below.
  mutable std::mutex unlinked_mutex_;
  // Storage that entries in memory no longer point to, though those in the file still may. The next
  // commit releases it.
  std::vector<HostRange> unlinked_;
  // More unlinked storage, keyed by the guest cluster that had it, so that reclaim() can find it.
  std::map<GuestOffset, HostOffset> trimmed_;
  uint64_t freeable_bytes_ = 0;  // of unlinked_ and trimmed_, apart from what snapshots keep
  uint64_t bytes_allocated_since_unlink_ = 0;
};

}  // namespace diskport::qcow2
