#include "io/async/early_eviction.h"

#include <algorithm>

namespace diskport {
namespace {

// The queue keeps its newest block, and as many before it as fit in both of the first two limits.
// Small blocks may fill the third.
constexpr uint64_t kMaxQueuedBytes = 12 * kMiB;
constexpr size_t kMaxQueuedBlocks = 16;
constexpr uint64_t kRoomForSmallBlocks = 2 * kMiB;
// Nobody reads an archive's own headers, so a block counts as finished with this much unread, or
// with this fraction of it if that is less.
constexpr uint64_t kMaxUnread = 64 * kKiB;
constexpr uint64_t kUnreadFraction = 64;
// These bound the bookkeeping.
constexpr size_t kMaxBlocksInProgress = 64;
constexpr size_t kMaxRemembered = 4096;

}  // namespace

void EarlyEviction::note_scanned(uint64_t start, uint64_t size) {
  const std::lock_guard lock(mutex_);
  enqueue({start, size, Queued::kFinished});
}

void EarlyEviction::note_random_miss(uint64_t start, uint64_t size) {
  if (cache_.used() < cache_.budget() / 2) return;
  const std::lock_guard lock(mutex_);
  if (std::ranges::count(recent_misses_, start) != 0) return;
  recent_misses_.push_back(start);
  if (recent_misses_.size() > std::min(cache_.budget() / size, kMaxRemembered))
    recent_misses_.pop_front();
  enqueue({start, size, Queued::kUnread});
}

bool EarlyEviction::note_read(uint64_t start, uint64_t size, uint64_t length, bool is_sequential) {
  const std::lock_guard lock(mutex_);
  if (bytes_read_.size() == kMaxBlocksInProgress) bytes_read_.clear();
  const uint64_t total = bytes_read_[start] += length;
  // The requests of a copy come in any order, but never overlap. Any other reader may come back.
  const bool is_reread = total > size;
  const auto queued = std::ranges::find(queue_, start, &Queued::start);
  if (queued != queue_.end()) {
    if (queued->state == Queued::kFinished && !is_reread) return false;
    if (queued->state == Queued::kUnread && !is_sequential) {
      queued->state = Queued::kReadOnce;
      return false;
    }
    queued_bytes_ -= queued->size;
    queue_.erase(queued);
  }
  if (finished_.contains(start)) finished_.clear();  // This is the start of another pass.

  if (!is_sequential || is_reread || size - total > std::min(kMaxUnread, size / kUnreadFraction))
    return false;
  if (finished_.size() == kMaxRemembered) finished_.clear();
  finished_.insert(start);
  enqueue({start, size, Queued::kFinished});
  return true;
}

bool EarlyEviction::is_finished(uint64_t start) {
  const std::lock_guard lock(mutex_);
  return finished_.contains(start);
}

void EarlyEviction::enqueue(Queued block) {
  queued_bytes_ += block.size;
  while (!queue_.empty() && queued_bytes_ > kRoomForSmallBlocks &&
         (queued_bytes_ > kMaxQueuedBytes || queue_.size() >= kMaxQueuedBlocks)) {
    blocks_.erase(queue_.front().start);
    bytes_read_.erase(queue_.front().start);
    queued_bytes_ -= queue_.front().size;
    queue_.pop_front();
  }
  queue_.push_back(block);
}

}  // namespace diskport
