#pragma once

#include <atomic>

#include "formats/block/block_status.h"
#include "formats/block/read_result.h"
#include "formats/block/zeroing.h"
#include "io/async/async_mutex.h"
#include "io/async/range_lock.h"

namespace diskport {

// A virtual disk: a chain of images made safe for any number of requests from any loop.
//
// On a writable disk each request holds the clusters that it touches: shared to read or overwrite
// them, exclusively to remap them. So once a cluster has been unmapped, no request aims at it.
// Ranges lie within size() and are not empty; changes need is_writable().
class Disk {
 public:
  explicit Disk(BackingChain chain) : chain_(std::move(chain)), writer_(chain_.top().writer()) {}

  const std::string& name() const { return chain_.top().name(); }
  uint64_t size() const { return chain_.size(); }
  const BackingChain& chain() const { return chain_; }
  bool is_writable() const { return writer_ != nullptr; }

  Task<> read(GuestOffset offset, Bytes into);
  Task<> gather(GuestOffset offset, uint64_t length, ReadResult& result);
  Task<std::vector<BlockStatus>> status(GuestOffset offset, uint64_t length, size_t max_entries);
  Task<> prefetch(GuestOffset offset, uint64_t length);

  Task<> write(GuestOffset offset, ConstBytes data);
  Task<> zero(GuestOffset offset, uint64_t length, ZeroMode mode);
  // The same if that is faster than write(). Otherwise it fails with SlowZeroing and changes
  // nothing.
  Task<> zero_fast(GuestOffset offset, uint64_t length, ZeroMode mode);
  // Afterwards each byte reads as zero or as before, as far as File::discard() promises that.
  Task<> trim(GuestOffset offset, uint64_t length) { return zero(offset, length, ZeroMode::kTrim); }
  // Makes every finished change durable. Concurrent calls share their syncs.
  Task<> flush();

  // Counts the changes begun, so that a caller can tell an idle disk.
  uint64_t change_count() const { return change_count_; }
  // Leaves the file as close() would, but stays open.
  Task<> mark_clean();
  // Flushes and marks the image clean. No request is in flight, and none follows.
  Task<> close();

 private:
  Task<> holding(GuestOffset offset, uint64_t length, RangeLock::Mode mode, Task<> work);
  Task<> reading(GuestOffset offset, uint64_t length, Task<> work);
  Task<> begin_change(GuestOffset offset, uint64_t length);
  template <typename Attempt>
  Task<> change(Attempt attempt);
  Task<> write_once(GuestOffset offset, ConstBytes data);
  Task<> zero_in_steps(GuestOffset offset, uint64_t length, ZeroMode mode);
  Task<> try_fast_zero(FastZeroTrial trial);

  const BackingChain chain_;
  LayerWriter* const writer_;
  RangeLock clusters_;
  std::atomic<uint64_t> change_count_ = 0;

  // Taken after clusters_, never before.
  AsyncMutex commit_mutex_;
  std::atomic<uint64_t> commits_begun_ = 0;
  uint64_t last_good_commit_ = 0;
};

}  // namespace diskport
