#include "formats/qcow2/refcounts.h"

#include <algorithm>
#include <array>

#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport::qcow2 {
namespace {

// A gap of fewer than kSmallGapClusters is kept for the guest range that was trimmed from it,
// because putting that range back joins three extents into one. Small gaps are used like any other
// once more than one in kClustersPerKeptGap clusters below the frontier is free.
constexpr uint64_t kSmallGapClusters = 16;
constexpr uint64_t kClustersPerKeptGap = 8;

// Pages outlast a hole only near its ends, so the middle of a long range is freed by itself. Any of
// the parts may be empty.
std::array<HostRange, 3> split_off_edges(HostRange range) {
  constexpr uint64_t kEdge = 2 * kMiB;  // No cluster or folio is larger.
  const HostOffset first = std::min(range.offset.aligned_up(kEdge), range.end());
  const HostOffset last = std::max(range.end().aligned_down(kEdge), first);
  return {HostRange{range.offset, first - range.offset}, HostRange{first, last - first},
          HostRange{last, range.end() - last}};
}

}  // namespace

Refcounts::Refcounts(Tables& tables, Cache& cache, HeaderWriter& header, std::vector<Be64> table)
    : file_(*tables.file),
      guard_(tables.guard),
      header_(header),
      cluster_size_(tables.header.cluster_size()),
      codec_(tables.header),
      blocks_(file_, cache, cluster_size_, std::endian::big),
      per_block_(codec_.entries_in(cluster_size_)),
      per_slice_(codec_.entries_in(blocks_.slice_size())),
      // The point of subclusters is that the rest of a cluster takes no space.
      space_(file_, cluster_size_,
             tables.header.has_incompatible(kExtendedL2) ? AllocationMode::kSparse
                                                         : AllocationMode::kAllocated,
             tables.cache.journal()),
      table_(std::move(table)),
      table_place_(tables.header.refcount_table()) {}

bool Refcounts::has_block(uint64_t cluster) const {
  return cluster / per_block_ < table_.size() && table_[cluster / per_block_] != 0;
}

HostRange Refcounts::range_of(uint64_t first, uint64_t count) const {
  return {HostOffset(first * cluster_size_), count * cluster_size_};
}

Task<Refcounts::Place> Refcounts::place_of(uint64_t cluster) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  if (!has_block(cluster)) guard_.trip("a cluster in use has no refcount block");
  const HostOffset block(table_[cluster / per_block_]);
  Place place;
  place.slice =
      co_await blocks_.at(block + (cluster % per_block_ / per_slice_ * blocks_.slice_size()));
  place.index = cluster % per_slice_;
  co_return place;
}

// Sets the refcounts of `clusters` clusters from `place` on.
// REQUIRES: they are all in the slice of `place`.
Task<> Refcounts::set(const Place& place, uint64_t clusters, uint64_t refcount) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  DISKPORT_ASSERT(place.index + clusters <= per_slice_);
  DISKPORT_ASSERT(refcount <= codec_.max());
  // Reserving comes first, so that a lack of space fails this call and not a later commit.
  co_await blocks_.reserve(place.slice);
  const TableCache::Edit edit(blocks_, place.slice);
  for (uint64_t index = place.index; index < place.index + clusters; ++index) {
    codec_.set(place.slice.bytes(), index, refcount);
  }
}

Task<Refcounts::Grant> Refcounts::allocate(uint64_t max_clusters, Goals goals) {
  DISKPORT_ASSERT(max_clusters != 0);
  const auto guard = co_await mutex_.lock();
  const uint64_t wanted = std::min(max_clusters, per_slice_);
  const ClusterRange gap = co_await gap_at(goals, wanted);
  if (gap.count != 0) co_return co_await take(gap);
  const bool keeps_small_gaps = gap_clusters_ * kClustersPerKeptGap <= frontier_;
  const uint64_t min_gap = keeps_small_gaps ? std::max(wanted, kSmallGapClusters) : wanted;
  std::optional<Grant> grant = co_await reuse(min_gap, wanted);
  if (grant) co_return *grant;
  if (stock_.count != 0) co_return co_await take_from_stock(wanted);
  const std::exception_ptr failure = co_await failure_of(assign(grant, extend(wanted)));
  // Scattering a write over small gaps is better than failing it.
  if (is_out_of_space(failure)) grant = co_await reuse(1, wanted);
  if (!grant) std::rethrow_exception(failure);
  co_return *grant;
}

// Returns the first range of free clusters that starts at or after `from` and ends by `end`, cut to
// `max_count` clusters. Its count is 0 if there is none.
// REQUIRES: the clusters from `from` up to `end` are in the slice of `place`.
Refcounts::ClusterRange Refcounts::free_range(const Place& place, uint64_t from, uint64_t end,
                                              uint64_t max_count) const {
  const ConstBytes slice = place.slice.bytes();
  const uint64_t slice_start = align_down(from, per_slice_);
  DISKPORT_ASSERT(end <= slice_start + per_slice_);
  const auto is_free = [&](uint64_t cluster) {
    return codec_.get(slice, cluster - slice_start) == 0;
  };
  ClusterRange range{from, 0};
  while (range.first < end && !is_free(range.first)) ++range.first;
  while (range.count < max_count && range.end() < end && is_free(range.end())) ++range.count;
  return range;
}

// Returns free clusters at one of the goals, or an empty range. Any number of them will do at the
// start goal, since they only lengthen an extent. At the end goal all `max_count` must be free, or
// they would not reach it.
Task<Refcounts::ClusterRange> Refcounts::gap_at(Goals goals, uint64_t max_count) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  const uint64_t end = goals.end.value() / cluster_size_;
  const std::array candidates{ClusterRange{goals.start.value() / cluster_size_, 1},
                              ClusterRange{end - std::min(end, max_count), max_count}};
  for (const ClusterRange least : candidates) {
    if (least.first == 0 || !gaps_.contains(least.first / per_slice_)) continue;
    const Place place = co_await place_of(least.first);
    const uint64_t limit =
        std::min({least.first + max_count, align_up(least.first + 1, per_slice_), frontier_});
    const ClusterRange range = free_range(place, least.first, limit, max_count);
    if (range.first == least.first && range.count >= least.count) co_return range;
  }
  co_return ClusterRange();
}

// Takes up to `max_count` clusters from the first gap that has at least `min_count`. The search
// tightens the bounds in gaps_ and longest_gap_, so that later ones can skip what it has ruled out.
Task<std::optional<Refcounts::Grant>> Refcounts::reuse(uint64_t min_count, uint64_t max_count) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  DISKPORT_ASSERT(min_count != 0);
  if (min_count > longest_gap_) co_return std::nullopt;
  for (auto slice = gaps_.begin(); slice != gaps_.end();) {
    Gaps& gaps = slice->second;
    if (gaps.longest >= min_count) {
      const Place place = co_await place_of(gaps.first);
      const uint64_t end = std::min((slice->first + 1) * per_slice_, frontier_);
      const uint64_t enough = std::max(min_count, max_count);
      uint64_t longest = 0;
      for (ClusterRange range = free_range(place, gaps.first, end, enough); range.count != 0;
           range = free_range(place, range.end(), end, enough)) {
        if (longest == 0) gaps.first = range.first;
        const ClusterRange taken{range.first, std::min(range.count, max_count)};
        if (range.count >= min_count) co_return co_await take(taken);
        longest = std::max(longest, range.count);
      }
      gaps.longest = longest;
    }
    slice = gaps.longest == 0 ? gaps_.erase(slice) : std::next(slice);
  }
  longest_gap_ = min_count - 1;
  co_return std::nullopt;
}

// Advances the frontier until it finds `count` free clusters, and takes them. Fewer will do at the
// end of a slice, since the next call continues right after them. It never returns nullopt.
Task<std::optional<Refcounts::Grant>> Refcounts::extend(uint64_t count) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  for (;;) {
    if (!has_block(frontier_)) {
      DISKPORT_ASSERT(frontier_ % per_block_ == 0);
      co_await provide_block(frontier_);
    }
    const Place place = co_await place_of(frontier_);
    const uint64_t slice_end = align_up(frontier_ + 1, per_slice_);
    const ClusterRange range = free_range(place, frontier_, slice_end, count);
    if (const HostRange gap = range_of(range.first, range.count);
        gap.length != 0 && gap.offset < spliced_gaps_end_) {
      const bool is_detached = co_await file_.try_detach_spliced(gap.offset, gap.length);
      if (!is_detached) {
        frontier_ = range.end();
        continue;
      }
    }
    const bool is_usable = range.count == count || (range.count != 0 && range.end() == slice_end);
    std::optional<Grant> grant;
    if (is_usable) grant = co_await take(range);
    // The frontier moves after take(), so that a failure does not skip these clusters, and before
    // note_free(), which ignores clusters that are not below it.
    frontier_ = range.end();
    if (grant) co_return grant;
    if (range.count != 0) note_free(range);
  }
}

// Allocates the clusters of `range`.
// REQUIRES: they are free, and their refcounts are all in one slice.
Task<Refcounts::Grant> Refcounts::take(ClusterRange range) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  DISKPORT_ASSERT(range.count != 0);
  const HostRange clusters = range_of(range.first, range.count);
  // In a damaged image, a cluster that holds a table may have a refcount of 0.
  guard_.require_no_metadata(clusters);
  const Place place = co_await place_of(range.first);
  // The file grows before the refcounts are raised, so that a lack of space leaks nothing.
  const bool is_zeroed = co_await space_.claim(clusters);
  co_await set(place, range.count, 1);
  if (range.first < frontier_) gap_clusters_ -= range.count;
  co_return Grant{clusters, is_zeroed};
}

Task<Refcounts::Grant> Refcounts::take_from_stock(uint64_t max_count) {
  const ClusterRange range{stock_.first, std::min(stock_.count, max_count)};
  Grant grant{.clusters = range_of(range.first, range.count),
              .is_prepared = range.end() <= prepared_end_};
  grant.is_zeroed = co_await space_.claim(grant.clusters);
  stock_ = {range.end(), stock_.count - range.count};
  co_return grant;
}

// It never adds a refcount block, which would come after clusters that are not claimed yet.
Task<> Refcounts::add_to_stock(uint64_t max_count) {
  if (!has_block(frontier_) || !space_.is_untouched(range_of(frontier_, 0).offset)) co_return;
  const Place place = co_await place_of(frontier_);
  const ClusterRange range =
      free_range(place, frontier_, align_up(frontier_ + 1, per_slice_), max_count);
  if (range.first != frontier_) co_return;
  co_await space_.grow_to(range_of(range.first, range.count).end());
  co_await set(place, range.count, 1);
  stock_ = {frontier_ - stock_.count, stock_.count + range.count};
  frontier_ = range.end();
}

Task<uint64_t> Refcounts::restock(StockPolicy& policy) {
  const auto guard = co_await mutex_.lock();
  // The stock only saves time, so a lack of space for it is no failure.
  if (const uint64_t count = policy.note_commit(stock_.count))
    co_await failure_of(add_to_stock(count));
  co_return stock_.end();
}

Task<> Refcounts::free_stock() {
  const auto guard = co_await mutex_.lock();
  prepared_end_ = 0;
  for (; stock_.count != 0; --stock_.count, --frontier_) {
    const Place place = co_await place_of(frontier_ - 1);
    co_await set(place, 1, 0);
  }
  stock_ = {};
}

Task<bool> Refcounts::try_share(HostOffset offset) {
  const auto guard = co_await mutex_.lock();
  const Place place = co_await place_of(offset.value() / cluster_size_);
  const uint64_t count = codec_.get(place.slice.bytes(), place.index);
  DISKPORT_ASSERT(count != 0);
  if (count == codec_.max()) co_return false;
  co_await set(place, 1, count + 1);
  co_return true;
}

Task<> Refcounts::cover(HostRange clusters) {
  if (clusters.end().value() <= file_.size()) co_return;
  const auto guard = co_await mutex_.lock();
  co_await space_.claim(clusters);
}

// Records that clusters of one slice are free. They may join other gaps, so the bounds on the
// length of a gap go back to their maximum.
void Refcounts::note_free(ClusterRange range) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  if (range.first >= frontier_) return;
  Gaps& gaps = gaps_.try_emplace(range.first / per_slice_, Gaps{range.first, 0}).first->second;
  gaps = {std::min(gaps.first, range.first), per_slice_};
  gap_clusters_ += range.count;
  longest_gap_ = per_slice_;
}

// Adds the block that counts a cluster. Where new blocks and tables go depends only on the table,
// so a recovery puts them where the dead writer did, clear of the clusters that it has allocated.
Task<> Refcounts::provide_block(uint64_t cluster) {
  while (cluster / per_block_ >= table_.size()) co_await grow_table();
  if (has_block(cluster)) co_return;
  co_await reserve_table();
  co_await add_blocks(cluster / per_block_, 1, 0);
}

// Makes sure that the file has storage for the table, which may have holes, so that a commit cannot
// run out of space when it writes the table. Until its first edit the table in memory equals that
// in the file, so writing it has no other effect.
Task<> Refcounts::reserve_table() {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  if (table_edits_ == 0) co_await file_.write(table_place_.offset, bytes_of_array(table_));
}

// Writes `blocks` new refcount blocks at the start of the range that they count. That range had no
// block, so all of it is free. The blocks count themselves and the `extra_clusters` after them,
// which are filled with zeros to reserve their space.
Task<> Refcounts::add_blocks(uint64_t first_block, uint64_t blocks, uint64_t extra_clusters) {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  DISKPORT_SLOW_ASSERT(!has_block(first_block * per_block_));
  const uint64_t used = blocks + extra_clusters;
  DISKPORT_ASSERT(used <= blocks * per_block_);
  const HostRange area = range_of(first_block * per_block_, used);
  if (area.end().value() > kMaxHostOffset) fail(ENOSPC, "{}: the image is full", file_.name());
  guard_.require_no_metadata(area);
  co_await space_.claim(area);
  const Buffer content(cluster_size_);
  for (uint64_t block = 0; block < blocks; ++block) {
    zero_bytes(content.bytes());
    for (uint64_t index = 0; index < per_block_ && (block * per_block_) + index < used; ++index) {
      codec_.set(content.bytes(), index, 1);
    }
    co_await file_.write(area.offset + (block * cluster_size_), content.bytes());
  }
  co_await file_.write_zeros(area.offset + (blocks * cluster_size_),
                             extra_clusters * cluster_size_);
  // The table changes only after all writes have succeeded, so it never points to an unwritten
  // block.
  table_.resize(std::max(table_.size(), first_block + blocks), 0);
  for (uint64_t block = 0; block < blocks; ++block) {
    table_[first_block + block] = area.offset.value() + (block * cluster_size_);
  }
  guard_.protect({area.offset, blocks * cluster_size_});
  ++table_edits_;
}

// Doubles the table. Its new place is just past the clusters that the old one can count, after the
// new blocks that count it. The header points to the old table until write_table() runs.
Task<> Refcounts::grow_table() {
  DISKPORT_SLOW_ASSERT(mutex_.is_held());
  const uint64_t bytes = std::min(2 * table_place_.length, kMaxRefcountTableBytes);
  const uint64_t first_block = table_.size();
  // The new blocks have to count themselves too, which takes one refcount for each block.
  const uint64_t blocks = divide_up(bytes / cluster_size_, per_block_ - 1);
  if (first_block + blocks > bytes / sizeof(Be64)) {
    fail(ENOSPC, "{}: its refcount table has reached 8 MiB; convert it to larger clusters",
         file_.name());
  }
  co_await add_blocks(first_block, blocks, bytes / cluster_size_);
  table_.resize(bytes / sizeof(Be64), 0);
  retired_tables_.push_back(table_place_);
  table_place_ = range_of((first_block * per_block_) + blocks, bytes / cluster_size_);
  guard_.protect(table_place_);
}

// Lowers the refcounts that are above 1, and returns the other clusters, whose refcounts stay at 1.
// REQUIRES: `ranges` is sorted.
Task<std::vector<HostRange>> Refcounts::drop_shared_references(
    const std::vector<HostRange>& ranges) {
  DISKPORT_SLOW_ASSERT(std::ranges::is_sorted(ranges));
  std::vector<HostRange> to_free;
  const auto guard = co_await mutex_.lock();
  for (const HostRange range : ranges) {
    const HostRange whole = range.rounded_out(cluster_size_);
    for (HostOffset offset = whole.offset; offset < whole.end(); offset += cluster_size_) {
      const Place place = co_await place_of(offset.value() / cluster_size_);
      const uint64_t count = codec_.get(place.slice.bytes(), place.index);
      // A cluster that is in to_free already is losing more references than its refcount had.
      if (count == 0 ||
          (!to_free.empty() && offset < to_free.back().end() && offset >= to_free.back().offset)) {
        guard_.trip(fmt::format("the refcount of the cluster at offset {} is too low", offset));
      }
      if (count > 1) {
        co_await set(place, 1, count - 1);
        continue;
      }
      guard_.require_no_metadata({offset, cluster_size_});
      if (to_free.empty() || to_free.back().end() != offset) to_free.push_back({offset, 0});
      to_free.back().length += cluster_size_;
    }
  }
  co_return to_free;
}

// Like drop_shared_references(), and discards the clusters that it returns. They keep a refcount of
// 1 meanwhile. If they were free already, a discard could destroy the data of their next owner.
Task<std::vector<HostRange>> Refcounts::discard_unshared(std::vector<HostRange> ranges) {
  std::ranges::sort(ranges);
  std::vector<HostRange> unshared = co_await drop_shared_references(ranges);
  for (const HostRange range : unshared) {
    try {
      co_await file_.discard(range.offset, range.length);
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): the hole only saves space
    }
  }
  co_return unshared;
}

Task<> Refcounts::release(std::vector<HostRange> ranges) {
  const std::vector<HostRange> unshared = co_await discard_unshared(std::move(ranges));
  for (const HostRange range : unshared) co_await mark_free(range);
}

Task<size_t> Refcounts::release_data(std::vector<HostRange> ranges) {
  // The limit keeps a client that has stalled from slowing down every flush.
  constexpr size_t kMaxFailedRetries = 16;
  size_t freed = 0;
  for (size_t left = spliced_.size(), tried = 0; left > 0 && tried - freed < kMaxFailedRetries;
       --left, ++tried) {
    const HostRange range = spliced_.front();
    spliced_.pop_front();
    const bool is_free = co_await free_if_detached(range);
    if (is_free) ++freed;
  }
  const std::vector<HostRange> unshared = co_await discard_unshared(std::move(ranges));
  for (const HostRange range : unshared) {
    for (const HostRange part : split_off_edges(range)) {
      if (part.length != 0) co_await free_if_detached(part);
    }
  }
  has_spliced_ = !spliced_.empty();
  co_return freed;
}

// Frees a discarded range and returns true, or else adds it to spliced_.
Task<bool> Refcounts::free_if_detached(HostRange range) {
  const bool is_detached = co_await file_.try_detach_spliced(range.offset, range.length);
  if (!is_detached) {
    spliced_.push_back(range);
    co_return false;
  }
  co_await mark_free(range);
  co_return true;
}

Task<> Refcounts::mark_free(HostRange range) {
  const auto guard = co_await mutex_.lock();
  for (HostOffset offset = range.offset; offset < range.end(); offset += cluster_size_) {
    const Place place = co_await place_of(offset.value() / cluster_size_);
    co_await set(place, 1, 0);
    note_free({offset.value() / cluster_size_, 1});
  }
}

Task<uint64_t> Refcounts::count_at(HostOffset cluster) {
  const auto guard = co_await mutex_.lock();
  if (!has_block(cluster.value() / cluster_size_)) co_return 0;
  const Place place = co_await place_of(cluster.value() / cluster_size_);
  co_return codec_.get(place.slice.bytes(), place.index);
}

Task<> Refcounts::write_back() {
  // The blocks and the table are copied together under the mutex, and written without it, so that
  // allocation can go on. write_table() copies its arguments here, but runs only when it is
  // awaited.
  auto guard = co_await mutex_.lock();
  const TableCache::Snapshot blocks = blocks_.snapshot();
  const uint64_t edits = table_edits_;
  std::optional<Task<>> table_write;
  if (edits != stored_table_edits_)
    table_write = write_table(table_, table_place_, retired_tables_);
  guard.reset();

  co_await blocks_.write(blocks);
  if (!table_write) co_return;
  co_await Task<>(std::move(*table_write));
  stored_table_edits_ = edits;
}

// Writes a copy of the table to `place`. If the table has moved there from the `retired` places, it
// then points the header to it and frees those.
Task<> Refcounts::write_table(std::vector<Be64> table, HostRange place,
                              std::vector<HostRange> retired) {
  co_await file_.sync();  // Blocks must be durable before the entries that point to them.
  co_await file_.write(place.offset, bytes_of_array(table));
  if (retired.empty()) co_return;

  co_await file_.sync();  // The moved table must be durable before the header points to it.
  co_await header_.update([&](Fields& fields) {
    fields.refcount_table_offset = place.offset.value();
    fields.refcount_table_clusters = static_cast<uint32_t>(place.length / cluster_size_);
  });
  {
    const auto guard = co_await mutex_.lock();
    DISKPORT_ASSERT(retired.size() <= retired_tables_.size());
    // If the table has grown again meanwhile, the later places stay in the list.
    retired_tables_.erase(retired_tables_.begin(), retired_tables_.begin() + std::ssize(retired));
  }
  // The header is durable, so nothing points to the old tables. They lose their protection first,
  // because release() refuses to free metadata.
  for (const HostRange old_table : retired) guard_.unprotect(old_table);
  co_await release(std::move(retired));
}

Task<> Refcounts::settle() {
  co_await free_stock();
  // Writing back a table that has moved frees the old one, which changes refcounts again.
  while (has_changes()) co_await write_back();
  {
    const auto guard = co_await mutex_.lock();
    co_await space_.truncate_unused();
  }
  co_await file_.sync();
}

Task<> Refcounts::resume(HostOffset used_end,
                         const std::function<Task<bool>(HostOffset)>& is_metadata) {
  // After that end is the writer's stock, or else a bitmap that an earlier recovery has stored.
  for (HostOffset next = used_end; file_.is_resizable() && next.value() < file_.size();
       next += cluster_size_) {
    const uint64_t count = co_await count_at(next);
    if (count == 0) continue;
    const bool is_in_use = co_await is_metadata(next);
    if (is_in_use) {
      used_end = next + cluster_size_;
    } else {
      co_await mark_free({next, cluster_size_});
    }
  }
  space_.resume(used_end);
  // On a block device all of the file counts as used, so the last block marks the end.
  uint64_t block = std::min(used_end.value() / cluster_size_ / per_block_, table_.size());
  while (block != 0 && !has_block(block * per_block_)) --block;
  frontier_ = block * per_block_;
}

Task<> Refcounts::adopt(HostOffset cluster) {
  const auto guard = co_await mutex_.lock();
  const uint64_t number = cluster.value() / cluster_size_;
  if (!has_block(number)) co_await provide_block(number);
  guard_.require_no_metadata(range_of(number, 1));
  co_await space_.claim(range_of(number, 1));
  const Place place = co_await place_of(number);
  // The file may still have the count of an earlier owner, such as several compressed clusters.
  if (codec_.get(place.slice.bytes(), place.index) != 1) co_await set(place, 1, 1);
}

}  // namespace diskport::qcow2
