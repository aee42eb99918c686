#include "formats/driver/table_cache.h"

#include <algorithm>

namespace diskport {
namespace {

constexpr uint64_t kMaxSliceSize = Journal::kBlockWords * sizeof(uint64_t);
constexpr uint64_t kMaxWriteSize = 256 * kKiB;

}  // namespace

TableCache::Edit::Edit(TableCache& cache, const Slice& slice) : lock_(cache.mutex_) {
  DISKPORT_SLOW_ASSERT(cache.reserved_.contains(slice.start_.value()));
  cache.changed_[slice.start_] = {slice.block_, ++cache.edits_};
  cache.changed_bytes_ = cache.changed_.size() * cache.slice_size_;
}

TableCache::TableCache(File& file, Cache& cache, uint64_t cluster_size, std::endian order,
                       Safekeeping safekeeping)
    : file_(file),
      slices_(cache),
      eviction_(cache, slices_),
      slice_size_(std::min(cluster_size, kMaxSliceSize)),
      max_changed_bytes_(std::clamp(cache.budget() / 16, 4 * slice_size_, 16 * kMiB)),
      swap_(order != std::endian::native),
      safekeeping_(std::move(safekeeping)) {}

Task<Cache::Block> TableCache::load(HostOffset start, Use use) {
  if (use == Use::kScan) eviction_.note_scanned(start.value(), slice_size_);
  const Cache::Loader loader = [this, start] { return read_slice(start); };
  co_return co_await slices_.get(start.value(), loader);
}

Task<Buffer> TableCache::read_slice(HostOffset start) {
  // An L1 table may end the file in the middle of a slice.
  // At least one byte is read, so that a slice wholly past the end is an error.
  const uint64_t stored = std::clamp(file_.size(), start.value() + 1, start.value() + slice_size_);
  Buffer slice(slice_size_);
  co_await file_.read(start, slice.bytes().first(stored - start.value()));
  zero_bytes(slice.bytes().subspan(stored - start.value()));
  co_return slice;
}

bool TableCache::is_reserved(HostOffset start) {
  const std::lock_guard lock(mutex_);
  return reserved_.contains(start.value());
}

// This writes the slice's own bytes back, which works on every file system, unlike fallocate(). It
// cannot write a change too early, because a slice is never edited before it has been reserved.
Task<> TableCache::reserve(const Slice& slice) {
  const HostOffset start = slice.start_;
  if (is_reserved(start)) co_return;
  RangeLock::Claim claim(reserving_, start.value(), start.value() + slice_size_,
                         RangeLock::kExclusive);
  co_await claim.granted();
  // Another task may have reserved and edited the slice while this one waited. Writing it now would
  // put that edit in the file before its commit.
  if (is_reserved(start)) co_return;
  co_await file_.write(start, slice.block_->bytes());
  const std::lock_guard lock(mutex_);
  reserved_.insert(start.value());
}

// Other requests read the words without a lock, and may be answered on the strength of them. So the
// journal has them first.
void TableCache::store(const Slice& slice, TablePlace place, std::span<const uint64_t> words,
                       Order order) {
  DISKPORT_ASSERT(words.size() <= slice.words());
  const Edit edit(*this, slice);
  if (order == Order::kAfterData) last_ordered_edit_ = edits_;
  if (journal() != nullptr) journal()->note_entries(place, words);
  for (size_t index = 0; index < words.size(); ++index)
    slice.atomic_word(index).store(swapped_if(swap_, words[index]), std::memory_order_release);
}

TableCache::Snapshot TableCache::snapshot() {
  const std::lock_guard lock(mutex_);
  Snapshot snapshot{.copies = {}, .last_edit = edits_};
  if (last_ordered_edit_ != 0) snapshot.order = Order::kAfterData;
  if (journal() != nullptr) snapshot.journal_moment = journal()->now();
  for (auto first = changed_.begin(); first != changed_.end();) {
    uint64_t length = 0;
    auto end = first;
    for (; end != changed_.end() && end->first == first->first + length && length < kMaxWriteSize;
         ++end) {
      length += slice_size_;
    }
    const Snapshot::Copy& copy = snapshot.copies.emplace_back(first->first, Buffer(length));
    for (; first != end; ++first) {
      copy_bytes(first->second.block->bytes(),
                 copy.bytes.bytes().subspan(first->first - copy.offset));
    }
  }
  return snapshot;
}

Task<> TableCache::write(const Snapshot& snapshot) {
  if (snapshot.empty()) co_return;
  std::vector<Task<>> writes;
  writes.reserve(snapshot.copies.size());
  for (const Snapshot::Copy& copy : snapshot.copies) {
    writes.push_back(file_.write(copy.offset, copy.bytes.bytes()));
  }
  co_await when_all(writes);
  // What the file has outlives the process, even before it is synced.
  if (journal() != nullptr) journal()->forget_entries_before(snapshot.journal_moment);

  // Slices are released only after the writes, since an evicted one is read from the file again. A
  // slice that was edited after the snapshot stays, because the file lacks that edit.
  const std::lock_guard lock(mutex_);
  std::erase_if(changed_,
                [&](const auto& slice) { return slice.second.last_edit <= snapshot.last_edit; });
  changed_bytes_ = changed_.size() * slice_size_;
  if (last_ordered_edit_ <= snapshot.last_edit) last_ordered_edit_ = 0;
}

// A sync that has failed once always fails.
Task<> TableCache::note_failed_commit(File& file) const {
  if (journal() == nullptr) co_return;
  const std::exception_ptr failure = co_await failure_of(file.sync());
  if (failure) journal()->note_failed_sync();
}

}  // namespace diskport
