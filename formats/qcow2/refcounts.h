#pragma once

#include <atomic>
#include <deque>
#include <map>

#include "formats/driver/file_space.h"
#include "formats/driver/stock_policy.h"
#include "formats/qcow2/header_writer.h"
#include "formats/qcow2/refcount_block.h"
#include "formats/qcow2/tables.h"

namespace diskport::qcow2 {

// Allocates and releases host clusters. Changes stay in memory until write_back(). Thread-safe.
//
// Each new refcount block is stored in the range that it counts, and so counts itself. It depends
// on no other block, so a crash may keep any subset of the table entries that point to new blocks.
class Refcounts {
 public:
  // Where new clusters should start or end to form one extent with those of the neighbouring guest
  // clusters. An offset of 0 means no preference.
  struct Goals {
    HostOffset start;
    HostOffset end;
  };

  struct Grant {
    HostRange clusters;
    bool is_zeroed = false;    // whether the clusters are known to read as zeros
    bool is_prepared = false;  // whether those zeros and their refcounts are durable
  };

  // REQUIRES: `table` is the image's refcount table, and each entry is 0 or points to a valid
  // block.
  Refcounts(Tables& tables, Cache& cache, HeaderWriter& header, std::vector<Be64> table);

  // Returns 1 to `max_clusters` adjacent clusters, each with a refcount of 1. A gap at one of the
  // `goals` is preferred. Other gaps that are too small for the whole request are used only if the
  // file cannot grow.
  // REQUIRES: `max_clusters` is not 0.
  Task<Grant> allocate(uint64_t max_clusters, Goals goals = Goals());
  // The stock is clusters at the file's end that are counted before allocate() gives them out.
  // settle() frees it, and after a power loss it is leaked.
  // REQUIRES, for these two: no other call of either is in progress.
  // Adds as many clusters as the policy asks for, if it can. Returns the end of the stock.
  Task<uint64_t> restock(StockPolicy& policy);
  // Records that a write_back() and a sync have followed the restock() that returned `end`.
  void note_stock_is_durable(uint64_t end) { prepared_end_ = end; }
  // Adds a reference to the cluster that has this byte, or returns false if its refcount is at the
  // limit.
  // REQUIRES: the cluster is in use.
  Task<bool> try_share(HostOffset offset);
  // Says that clients may still be receiving pages of the clusters that are free now.
  // REQUIRES: this is the first call.
  void expect_spliced_gaps() { spliced_gaps_end_ = HostOffset(file_.size()); }
  // Extends the file, if it ends before the end of these clusters.
  // REQUIRES: they are whole clusters and are in use.
  Task<> cover(HostRange clusters);
  // Drops one reference to each cluster that each range touches. Clusters that become free are
  // discarded from the file before they can be reused.
  // REQUIRES: no entry in the file holds these references any longer, and no request is using them.
  Task<> release(std::vector<HostRange> ranges);
  // Like release(), for data that may have been spliced. Clusters whose pages a client may still be
  // reading keep their last reference, and later calls try them again. Returns how many of those
  // from earlier calls it has freed.
  // REQUIRES: no other call of this is in progress.
  Task<size_t> release_data(std::vector<HostRange> ranges);
  // Returns the refcount of a cluster, including changes that have not been written back.
  Task<uint64_t> count_at(HostOffset cluster);

  // Writes all changes so far to the file. The caller's next sync makes them durable.
  // REQUIRES: no other call of write_back() is in progress.
  Task<> write_back();
  bool is_overfull() const { return blocks_.is_overfull(); }
  bool has_changes() const { return blocks_.has_changes() || table_edits_ != stored_table_edits_; }
  bool needs_settling() const { return has_changes() || has_spliced_ || space_.has_grown(); }
  // Makes all changes durable, and gives back the space by which the file was grown ahead of need.
  // REQUIRES: no other call is in progress.
  Task<> settle();

  // The next two are for going on from a writer that has died.

  // Takes over the file, which that writer has used up to `used_end`. New clusters come from near
  // there, because finding the gaps would mean reading all refcounts.
  // The clusters past that end are freed, but for those that `is_metadata`.
  // REQUIRES: this is the first call.
  Task<> resume(HostOffset used_end, const std::function<Task<bool>(HostOffset)>& is_metadata);
  // Gives a cluster that the writer has allocated a refcount of 1.
  Task<> adopt(HostOffset cluster);

  // REQUIRES, for these two: no other call is in progress.
  HostOffset first_free_offset() const {
    return HostOffset((gaps_.empty() ? frontier_ : gaps_.begin()->second.first) * cluster_size_);
  }
  // Leaves any free clusters before `offset` unused. Nothing must have been allocated yet.
  void skip_to(HostOffset offset) {
    frontier_ = align_down(offset.value() / cluster_size_, per_block_);
  }

 private:
  // Where the refcount of a cluster is: entry `index` of `slice`.
  struct Place {
    TableCache::Slice slice;
    uint64_t index = 0;
  };

  // Adjacent clusters, by cluster number and not by offset.
  struct ClusterRange {
    uint64_t end() const { return first + count; }

    uint64_t first = 0;
    uint64_t count = 0;
  };

  // A gap is a range of free clusters below the frontier. These are bounds on the gaps of one
  // slice: none starts before cluster `first`, and none is longer than `longest`.
  struct Gaps {
    uint64_t first = 0;
    uint64_t longest = 0;
  };

  HostRange range_of(uint64_t first, uint64_t count) const;

  // REQUIRES: mutex_ is held, for each function in this group.
  bool has_block(uint64_t cluster) const;
  Task<Place> place_of(uint64_t cluster);
  Task<> set(const Place& place, uint64_t clusters, uint64_t refcount);
  ClusterRange free_range(const Place& place, uint64_t from, uint64_t end,
                          uint64_t max_count) const;
  Task<ClusterRange> gap_at(Goals goals, uint64_t max_count);
  Task<std::optional<Grant>> reuse(uint64_t min_count, uint64_t max_count);
  Task<std::optional<Grant>> extend(uint64_t count);
  Task<Grant> take(ClusterRange range);
  Task<Grant> take_from_stock(uint64_t max_count);
  Task<> add_to_stock(uint64_t max_count);
  Task<> free_stock();
  void note_free(ClusterRange range);
  Task<> provide_block(uint64_t cluster);
  Task<> reserve_table();
  Task<> add_blocks(uint64_t first_block, uint64_t blocks, uint64_t extra_clusters);
  Task<> grow_table();

  // REQUIRES: mutex_ is not held, since these take it.
  Task<std::vector<HostRange>> drop_shared_references(const std::vector<HostRange>& ranges);
  Task<std::vector<HostRange>> discard_unshared(std::vector<HostRange> ranges);
  Task<> mark_free(HostRange range);
  Task<bool> free_if_detached(HostRange range);
  Task<> write_table(std::vector<Be64> table, HostRange place, std::vector<HostRange> retired);

  File& file_;
  MetadataGuard& guard_;
  HeaderWriter& header_;
  const uint64_t cluster_size_;
  const RefcountCodec codec_;
  TableCache blocks_;
  const uint64_t per_block_;  // refcounts in a block
  const uint64_t per_slice_;  // refcounts in a slice of blocks_
  // What release_data() has discarded but not freed, oldest first. Only it may use the list.
  std::deque<HostRange> spliced_;
  std::atomic<bool> has_spliced_ = false;
  HostOffset spliced_gaps_end_;

  // Guards the content of blocks_ and the fields below, except that the atomic ones may be read
  // without it. It is held across I/O only for a cache miss, or to grow or reserve space.
  AsyncMutex mutex_;
  FileSpace space_;
  std::vector<Be64> table_;
  HostRange table_place_;
  // Where the table was before it grew, oldest first. The header may still point to one of these.
  std::vector<HostRange> retired_tables_;
  std::atomic<uint64_t> table_edits_ = 0;
  std::atomic<uint64_t> stored_table_edits_ = 0;  // only write_back() sets it, without the mutex
  // The search for free clusters has not reached those from frontier_ on. Below it, only the slices
  // in gaps_ have free clusters, and no gap is longer than longest_gap_.
  uint64_t frontier_ = 0;
  std::map<uint64_t, Gaps> gaps_;  // by slice number
  uint64_t longest_gap_ = 0;
  uint64_t gap_clusters_ = 0;               // the total of all gaps
  ClusterRange stock_;                      // Unless it is empty, it ends at the frontier.
  std::atomic<uint64_t> prepared_end_ = 0;  // The stock is durable up to this cluster.
};

}  // namespace diskport::qcow2
