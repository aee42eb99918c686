#pragma once

#include <atomic>

#include "formats/block/block_status.h"
#include "formats/block/change_order.h"
#include "formats/block/group_commit.h"
#include "formats/block/read_result.h"
#include "formats/block/zeroing.h"
#include "io/async/range_lock.h"

namespace diskport {

// A backing chain made safe for any number of requests from any event loop.
//
// On a writable disk each request holds the clusters that it touches: shared to read or overwrite
// them, exclusively to remap them. So once a cluster has been unmapped, no request is still using
// its old storage.
//
// REQUIRES: no range is empty. For a change, is_writable() is true and the range is within size().
// A read may go past the end, where it finds zeros.
class Disk {
 public:
  explicit Disk(BackingChain chain) : chain_(std::move(chain)), writer_(chain_.top().writer()) {}

  const std::string& name() const { return chain_.top().name(); }
  uint64_t size() const { return chain_.size(); }
  const BackingChain& chain() const { return chain_; }
  bool is_writable() const { return writer_ != nullptr; }

  Task<> read(GuestOffset offset, Bytes into);
  Task<> gather(GuestOffset offset, uint64_t length, ReadResult& result);
  // Describes the range from its start in 1 to `max_entries` entries, which may cover less than
  // all.
  Task<std::vector<BlockStatus>> status(GuestOffset offset, uint64_t length, size_t max_entries);
  Task<> prefetch(GuestOffset offset, uint64_t length);

  // Changes that overlap in time and place take effect in any order, unless they go through this.
  ChangeOrder& change_order() { return change_order_; }
  Task<> write(GuestOffset offset, ConstBytes data);
  Task<> zero(GuestOffset offset, uint64_t length, ZeroMode mode);
  // Fails with SlowZeroing and changes nothing if zero() would be no faster than write(). Otherwise
  // it may have zeroed some of the range, and the caller goes on to zero all of it.
  Task<> require_fast_zero(GuestOffset offset, uint64_t length, ZeroMode mode);
  // Afterwards each byte reads as zero or as before, as far as File::discard() promises that.
  Task<> trim(GuestOffset offset, uint64_t length) { return zero(offset, length, ZeroMode::kTrim); }
  // Makes every finished change durable. Concurrent calls share their syncs.
  Task<> flush();

  // Whether changes to the tables are waiting for a flush.
  bool has_uncommitted_changes() const {
    return is_writable() && writer_->has_uncommitted_changes();
  }
  // Grows whenever a change begins, so that a caller can tell whether the disk has been idle.
  uint64_t change_count() const { return change_count_; }
  // Flushes and marks the image clean if it needs that. The disk stays open for more changes.
  Task<> mark_clean();
  // Flushes and marks the image clean.
  // REQUIRES: no request is in flight, and none follows.
  Task<> close();

 private:
  bool may_change(GuestOffset offset, uint64_t length) const;
  Task<> holding(GuestOffset offset, uint64_t length, RangeLock::Mode mode, Task<> work);
  Task<> reading(GuestOffset offset, uint64_t length, Task<> work);
  Task<> remapping(GuestOffset offset, uint64_t length, Task<> work);
  Task<> begin_change(GuestOffset offset, uint64_t length);
  template <typename Attempt>
  Task<> change(Attempt attempt);
  Task<> write_once(GuestOffset offset, ConstBytes data);
  Task<> zero_in_steps(GuestOffset offset, uint64_t length, ZeroMode mode);
  Task<> try_fast_zero(FastZeroTrial trial);

  const BackingChain chain_;
  LayerWriter* const writer_;
  ChangeOrder change_order_;
  RangeLock clusters_;
  std::atomic<uint64_t> change_count_ = 0;

  GroupCommit commits_;  // It is paused after clusters_ are claimed, never before.
};

}  // namespace diskport
