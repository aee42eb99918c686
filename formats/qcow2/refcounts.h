#pragma once

#include <map>

#include "formats/driver/file_space.h"
#include "formats/qcow2/header_writer.h"
#include "formats/qcow2/refcount_block.h"
#include "formats/qcow2/tables.h"

namespace diskport::qcow2 {

// Hands out and takes back host clusters. Changes stay in memory until write_back(). Thread-safe.
//
// Each new refcount block lies in the range that it counts. It is then sound by itself, so a crash
// may keep any subset of the table entries that point to new blocks.
class Refcounts {
 public:
  // Where new clusters would join their neighbours on the disk into one extent. 0 for none.
  struct Goals {
    HostOffset start;
    HostOffset end;
  };

  struct Grant {
    HostRange clusters;
    bool is_zeroed = false;
  };

  // `table` is the refcount table, checked.
  Refcounts(Tables& tables, Cache& cache, HeaderWriter& header, std::vector<Be64> table);

  // 1 to `max_clusters` adjacent clusters, each with a refcount of 1. Gaps that are too small for
  // all of them are left for smaller requests while the file can grow.
  // A gap at one of the `goals` comes first.
  Task<Grant> allocate(uint64_t max_clusters, Goals goals = Goals());
  // Makes the file long enough for whole clusters that are in use already.
  Task<> cover(HostRange clusters);
  // Drops one reference to each cluster of each range. No table on the disk and no request may aim
  // at them any longer. Those that fall free are punched out of the file before they are reused.
  Task<> release(std::vector<HostRange> ranges);
  Task<uint64_t> count_at(HostOffset cluster);

  // Puts all changes so far into the file; the next sync makes them durable. Calls take turns.
  Task<> write_back();
  // Whether write_back() cannot be put off, even with lazy refcounts.
  bool is_overdue() const { return blocks_.is_overfull() || table_edits_ != stored_table_edits_; }
  bool is_overfull() const { return blocks_.is_overfull(); }
  bool has_changes() const { return blocks_.has_changes() || is_overdue(); }
  bool needs_mark_clean() const { return has_changes() || space_.has_grown(); }
  Task<> truncate_unused();

 private:
  // Where the refcount of a cluster is: entry `index` of `slice`.
  struct Place {
    TableCache::Slice slice;
    uint64_t index = 0;
  };

  // Adjacent clusters, by number.
  struct ClusterRange {
    uint64_t end() const { return first + count; }

    uint64_t first = 0;
    uint64_t count = 0;
  };

  // Bounds on the free clusters of a slice: none comes before `first`, and no run is longer than
  // `longest`.
  struct Gaps {
    uint64_t first = 0;
    uint64_t longest = 0;
  };

  bool has_block(uint64_t cluster) const;
  HostRange range_of(uint64_t first, uint64_t count) const;
  Task<Place> place_of(uint64_t cluster);
  Task<> set(const Place& place, uint64_t clusters, uint64_t refcount);
  ClusterRange free_range(const Place& place, uint64_t from, uint64_t end,
                          uint64_t max_count) const;
  Task<ClusterRange> gap_at(Goals goals, uint64_t max_count);
  Task<std::optional<Grant>> reuse(uint64_t min_count, uint64_t max_count);
  Task<std::optional<Grant>> extend(uint64_t count);
  Task<Grant> take(ClusterRange range);
  void note_free(ClusterRange range);
  Task<> reserve_table();
  Task<> add_blocks(uint64_t first_block, uint64_t blocks, uint64_t extra_clusters);
  Task<> grow_table();
  Task<std::vector<HostRange>> drop_shared_references(const std::vector<HostRange>& ranges);
  Task<> write_table(std::vector<Be64> table, HostRange place, std::vector<HostRange> retired);

  File& file_;
  MetadataGuard& guard_;
  HeaderWriter& header_;
  const uint64_t cluster_size_;
  const RefcountCodec codec_;
  TableCache blocks_;
  const uint64_t per_block_;
  const uint64_t per_slice_;

  // Guards the rest. It is held across I/O only for a cache miss, or to grow or reserve space.
  AsyncMutex mutex_;
  FileSpace space_;
  std::vector<Be64> table_;
  HostRange table_place_;
  std::vector<HostRange> retired_tables_;  // the header on the disk may still point to the first
  std::atomic<uint64_t> table_edits_ = 0;
  std::atomic<uint64_t> stored_table_edits_ = 0;
  // The clusters from frontier_ on have not been looked at. Below it, only the slices in gaps_ have
  // free ones, and no run of them is longer than longest_gap_.
  uint64_t frontier_ = 0;
  std::map<uint64_t, Gaps> gaps_;
  uint64_t longest_gap_ = 0;
  uint64_t gap_clusters_ = 0;
};

}  // namespace diskport::qcow2
