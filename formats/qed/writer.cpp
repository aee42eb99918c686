#include "formats/qed/writer.h"

namespace diskport::qed {

Writer::Writer(Tables& tables, HostOffset free_from)
    : tables_(tables),
      file_(*tables.file),
      space_(file_, tables.header.cluster_size, AllocationMode::kAllocated),
      free_from_(free_from) {}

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
  needs_check_ = false;  // if the write fails, the flag on the disk is anyone's guess
  co_await file_.write(HostOffset(offsetof(Header, features)), bytes_of(features));
  co_await file_.sync();
  needs_check_ = needed;
}

// Every remapping starts here.
Task<TableCache::Slice> Writer::writable_entries(GuestOffset offset) {
  if (!needs_check_) co_await set_needs_check(true);
  const TableCache::Slice l1 = co_await tables_.cache.at(tables_.l1_position(offset));
  if (l1.word(0) == kUnallocated) co_await add_table(l1);
  const TableCache::Slice entries = co_await tables_.l2_entries(l1.word(0), offset);
  co_await tables_.cache.reserve(entries);
  co_return entries;
}

Task<> Writer::add_table(const TableCache::Slice& l1) {
  const auto guard = co_await new_table_mutex_.lock();
  if (l1.word(0) != kUnallocated) co_return;
  co_await tables_.cache.reserve(l1);
  const uint64_t bytes = tables_.header.table_bytes();
  const Allocation table = co_await take_space(bytes, bytes);
  if (!table.is_zeroed) {
    const auto failure =
        co_await failure_of(file_.zero(table.host, bytes, AllocationMode::kAllocated));
    if (failure) {
      co_await abandon(table);
      std::rethrow_exception(failure);
    }
  }
  tables_.guard.protect({table.host, bytes});
  TableCache::Edit(tables_.cache, l1).set(0, table.host.value());
}

Task<Allocation> Writer::take_space(uint64_t min_length, uint64_t max_length) {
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
  space.is_zeroed = co_await space_.claim(clusters);
  free_from_ += max_length;
  co_return space;
}

Task<Allocation> Writer::allocate(GuestOffset offset, uint64_t length) {
  const TableCache::Slice entries = co_await writable_entries(offset);
  if (entries.word(0) > kZeroCluster) tables_.guard.trip("a cluster lies past the file's end");
  const GuestOffset start = offset.aligned_down(cluster_size());
  const uint64_t touched =
      std::min(entries.words(), divide_up(offset + length - start, cluster_size()));
  uint64_t clusters = 1;
  while (clusters < touched && entries.word(clusters) <= kZeroCluster) ++clusters;
  Allocation space = co_await take_space(cluster_size(), clusters * cluster_size());
  space.guest = start;
  co_return space;
}

Task<> Writer::link(const Allocation& allocation) {
  const TableCache::Slice entries = co_await writable_entries(allocation.guest);
  TableCache::Edit edit(tables_.cache, entries);
  for (size_t index = 0; index < allocation.length / cluster_size(); ++index) {
    edit.set(index, allocation.host.value() + (index * cluster_size()));
  }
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
  const TableCache::Slice entries = co_await writable_entries(offset);
  const size_t clusters = std::min(entries.words(), divide_up(length, cluster_size()));
  TableCache::Edit edit(tables_.cache, entries);
  for (size_t index = 0; index < clusters; ++index) edit.set(index, kZeroCluster);
  co_return std::min(length, clusters * cluster_size());
}

bool Writer::wants_commit() const {
  return tables_.cache.is_overfull() || (tables_.guard.has_tripped() && !needs_check_);
}

Task<> Writer::commit() {
  const TableCache::Snapshot entries = tables_.cache.snapshot();
  if (!entries.empty()) {
    co_await file_.sync();
    co_await tables_.cache.write(entries);
  }
  co_await file_.sync();
  if (tables_.guard.has_tripped()) co_await set_needs_check(true);
}

Task<> Writer::mark_clean() {
  co_await space_.truncate_unused();
  co_await commit();
  if (!tables_.guard.has_tripped()) co_await set_needs_check(false);
}

}  // namespace diskport::qed
