#include "formats/block/group_commit.h"

#include "io/base/atomic_max.h"

namespace diskport {

Task<> GroupCommit::track(Task<> change) {
  const std::exception_ptr failure = co_await failure_of(std::move(change));
  ++version_;
  if (failure) std::rethrow_exception(failure);
}

Task<> GroupCommit::track_overwrite(Task<> write) {
  const uint64_t number = next_overwrite_++;
  RangeLock::Claim claim(overwrites_, number, number + 1, RangeLock::kShared);
  co_await claim.granted();
  co_await track(std::move(write));
}

// Waits for the overwrites that are in flight now, and holds up no later one.
Task<> GroupCommit::wait_for_overwrites() {
  RangeLock::Claim claim(overwrites_, 0, next_overwrite_, RangeLock::kExclusive);
  co_await claim.granted();
}

Task<> GroupCommit::flush(LayerWriter& writer) {
  const uint64_t needed = version_;
  raise_to(wanted_, needed);
  ++flushes_;
  const auto guard = co_await mutex_.lock();
  --flushes_;
  // Where flushes come in crowds, the writes in flight will soon be followed by more of them.
  // Waiting for those writes is much quicker than the further sync that they would need.
  if (has_company_ && begun_ < needed) co_await wait_for_overwrites();
  while (durable_ < needed) {
    // The flushes that wait for the mutex get their first round along with this one's second.
    const NextCommit next = wanted_ > begun_ ? NextCommit::kBegin : NextCommit::kNone;
    const uint64_t version = next == NextCommit::kBegin ? version_.load() : begun_;
    const bool is_complete = co_await writer.commit_round(next);
    durable_ = is_complete ? version : begun_;
    begun_ = version;
    has_company_ = flushes_ != 0;
    // A flush that comes after a commit always syncs, since the file may have other writers.
    if (is_complete) require_new_commit();
  }
}

}  // namespace diskport
