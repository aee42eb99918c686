#include "formats/qed/writer.h"

#include <boost/container/static_vector.hpp>

#include "io/base/assert.h"

namespace diskport::qed {

Writer::Writer(Tables& tables, HostOffset free_from)
    : tables_(tables),
      file_(*tables.file),
      space_(file_, tables.header.cluster_size, AllocationMode::kAllocated, tables.cache.journal()),
      free_from_(free_from) {
  DISKPORT_ASSERT(free_from.within(tables.header.cluster_size) == 0);
}

void Writer::begin_change(GuestOffset /*offset*/, uint64_t /*length*/) {
  tables_.guard.require_intact();
}

void Writer::check_overwrite(const Extent& extent) {
  tables_.guard.require_no_metadata({extent.host, extent.length});
}

Task<> Writer::set_needs_check(bool needed) {
  const auto guard = co_await header_mutex_.lock();
  if (needs_check_ == needed) co_return;
  const Le64 features = tables_.header.features | (needed ? kNeedsCheck : 0);
  // If the write or the sync fails, the flag in the file is unknown. Treating it as clear makes the
  // next remapping set it again.
  needs_check_ = false;
  co_await file_.write(HostOffset(offsetof(Header, features)), bytes_of(features));
  co_await file_.sync();
  needs_check_ = needed;
}

// Returns the L2 entries from that of `offset` on, ready to be edited. Every remapping starts here,
// and everything that can fail for lack of space in the tables happens here, before any edit.
Task<TableCache::Slice> Writer::writable_entries(GuestOffset offset) {
  // The flag must be durable before the file grows, or a crash would leave leaked clusters in an
  // image that claims to be clean.
  if (!needs_check_) co_await set_needs_check(true);
  const TableCache::Slice l1 = co_await tables_.cache.at(tables_.l1_position(offset));
  if (l1.word(0) == kUnallocated) co_await add_table(l1, offset);
  const TableCache::Slice entries = co_await tables_.l2_entries(l1.word(0), offset);
  co_await tables_.cache.reserve(entries);
  // mark_clean() cannot have run meanwhile, because the caller holds clusters exclusively.
  DISKPORT_ASSERT(needs_check_);
  co_return entries;
}

Task<> Writer::add_table(const TableCache::Slice& l1, GuestOffset offset) {
  const auto guard = co_await new_table_mutex_.lock();
  // A request for other clusters under the same L1 entry may have added the table meanwhile.
  if (l1.word(0) != kUnallocated) co_return;
  // This can fail, so it comes before taking space that would then have to be given back.
  co_await tables_.cache.reserve(l1);
  const uint64_t bytes = tables_.header.table_bytes();
  const Allocation table = co_await take_space(bytes, bytes);
  // Readers load the table from the file as soon as the L1 entry is set, so it is zeroed first.
  if (!table.is_zeroed) {
    const auto failure =
        co_await failure_of(file_.zero(table.host, bytes, AllocationMode::kAllocated));
    if (failure) {
      co_await abandon(table);
      std::rethrow_exception(failure);
    }
  }
  // The guard learns of the table before it is in use, so that no write can land on it unnoticed.
  tables_.guard.protect({table.host, bytes});
  const uint64_t entry = table.host.value();
  tables_.cache.store(l1, {TablePlace::kL1, offset.value() / tables_.header.l2_span()},
                      {&entry, 1});
}

// Takes `max_length` bytes, or at least `min_length` if it can reuse abandoned space.
Task<Allocation> Writer::take_space(uint64_t min_length, uint64_t max_length) {
  DISKPORT_ASSERT(min_length <= max_length && is_aligned(max_length, cluster_size()));
  const auto guard = co_await space_mutex_.lock();
  Allocation space{.guest = {}, .length = max_length, .file = &file_, .host = free_from_};
  if (!abandoned_.empty() && abandoned_.back().length >= min_length) {
    const HostRange spare = abandoned_.back();
    space.host = spare.offset;
    space.length = std::min(max_length, spare.length);
    abandoned_.back() = {spare.offset + space.length, spare.length - space.length};
    if (space.length == spare.length) abandoned_.pop_back();
    co_return space;
  }
  const HostRange clusters{free_from_, max_length};
  // free_from_ moves only once the file has grown, so that a failure leaks nothing.
  space.is_zeroed = co_await space_.claim(clusters);
  space.is_prepared = clusters.end() <= prepared_end_.load();
  free_from_ += max_length;
  co_return space;
}

Task<Allocation> Writer::allocate(GuestOffset offset, uint64_t length) {
  const TableCache::Slice entries = co_await writable_entries(offset);
  // Every valid data cluster is overwritable, so an entry that has an offset here is corrupt.
  if (entries.word(0) > kZeroCluster) tables_.guard.trip("a cluster lies past the file's end");
  const GuestOffset start = offset.aligned_down(cluster_size());
  const uint64_t touched =
      std::min(entries.words(), divide_up(offset + length - start, cluster_size()));
  // One allocation covers the following clusters that have no storage, as far as this slice goes.
  uint64_t clusters = 1;
  while (clusters < touched && entries.word(clusters) <= kZeroCluster) ++clusters;
  Allocation space = co_await take_space(cluster_size(), clusters * cluster_size());
  space.guest = start;
  space.may_be_over_zeros = stock_policy_.is_candidate(space);
  co_return space;
}

// Sets the `count` entries from that of `offset` on to `first`, `first + step` and so on.
void Writer::store_entries(const TableCache::Slice& entries, GuestOffset offset, size_t count,
                           uint64_t first, uint64_t step, TableCache::Order order) {
  boost::container::static_vector<uint64_t, Journal::kBlockWords> words;
  for (size_t index = 0; index < count; ++index) words.push_back(first + (index * step));
  tables_.cache.store(entries, {TablePlace::kL2, offset.value() / cluster_size()},
                      {words.data(), words.size()}, order);
}

// The entries change only in memory. A commit writes them once the data is durable.
Task<> Writer::link(const Allocation& allocation) {
  // An entry's low bits must be clear, or it would be invalid or mean kZeroCluster.
  DISKPORT_ASSERT(is_aligned(allocation.host.value() | allocation.length, cluster_size()));
  const TableCache::Slice entries = co_await writable_entries(allocation.guest);
  store_entries(entries, allocation.guest, allocation.length / cluster_size(),
                allocation.host.value(), cluster_size(), stock_policy_.note_link(allocation));
}

Task<> Writer::abandon(const Allocation& allocation) {
  const auto guard = co_await space_mutex_.lock();
  abandoned_.push_back({allocation.host, allocation.length});
}

// A cluster that has storage keeps it, since unlinking it would leak it for good.
uint64_t Writer::zero_unit(const Extent& extent, ZeroMode mode) const {
  const bool has_storage = extent.kind != Extent::kUnallocated && extent.kind != Extent::kZero;
  return has_storage || mode == ZeroMode::kAllocate ? 0 : cluster_size();
}

Task<uint64_t> Writer::mark_zeros(GuestOffset offset, uint64_t length, ZeroMode /*mode*/) {
  DISKPORT_ASSERT(offset.within(cluster_size()) == 0);
  const TableCache::Slice entries = co_await writable_entries(offset);
  const size_t clusters = std::min(entries.words(), divide_up(length, cluster_size()));
  store_entries(entries, offset, clusters, kZeroCluster, 0, TableCache::Order::kAfterData);
  co_return std::min(length, clusters * cluster_size());
}

bool Writer::wants_commit() const {
  return tables_.cache.is_overfull() || (tables_.guard.has_tripped() && !needs_check_);
}

// With no refcounts, the stock is just the unused end of the file. Returns that end.
Task<HostOffset> Writer::restock() {
  const auto guard = co_await space_mutex_.lock();
  const uint64_t left =
      (file_.size() - std::min(file_.size(), free_from_.value())) / cluster_size();
  const uint64_t count = stock_policy_.note_commit(left);
  // The file may grow only while it is marked. A lack of space for the stock is no failure.
  if (count != 0 && needs_check_ && space_.is_untouched(free_from_))
    co_await failure_of(space_.grow_to(free_from_ + ((left + count) * cluster_size())));
  co_return HostOffset(file_.size());
}

Task<bool> Writer::commit_round(NextCommit next) {
  co_await tables_.cache.write(committing_);
  // The snapshot is taken before the sync, so that the sync covers every cluster and table that its
  // entries point to. Entries that are linked later wait for the next commit.
  TableCache::Snapshot entries;
  if (next == NextCommit::kBegin) entries = tables_.cache.snapshot();
  if (entries.order == TableCache::Order::kAny) {
    // If the sync fails, the older entries must not be written again, over these.
    committing_ = {};
    co_await tables_.cache.write(entries);
    entries = {};
  }
  const HostOffset stock_end = co_await restock();
  const std::exception_ptr failure = co_await failure_of(file_.sync());
  if (failure) {
    co_await tables_.cache.note_failed_commit(file_);
    std::rethrow_exception(failure);
  }
  prepared_end_ = stock_end;
  // QED has no flag for a corrupt image. This one makes the next program to open it check it.
  if (tables_.guard.has_tripped()) co_await set_needs_check(true);
  const bool is_complete = entries.empty();
  committing_ = std::move(entries);
  co_return is_complete;
}

Task<> Writer::mark_clean() {
  // The file is cut first, so that the commit makes its size durable too. The flag is cleared last,
  // when a crash can no longer leave leaked clusters.
  prepared_end_ = HostOffset(0);
  stock_policy_.forget_links();
  co_await space_.truncate_unused();
  co_await commit();
  DISKPORT_ASSERT(!tables_.cache.has_changes());
  if (!tables_.guard.has_tripped()) co_await set_needs_check(false);
}

Task<> Writer::close() {
  co_await mark_clean();
  if (Journal* journal = tables_.cache.journal()) journal->finish();
}

}  // namespace diskport::qed
