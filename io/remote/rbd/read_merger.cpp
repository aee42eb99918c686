#include "io/remote/rbd/read_merger.h"

#include <algorithm>

#include "io/remote/client_loop.h"

namespace diskport {
namespace {

// A smaller read goes ahead at once, so that a copy does not delay a guest.
constexpr uint64_t kMinMergedRead = 64 * kKiB;
constexpr uint64_t kMaxRunLength = 1 * kMiB;
constexpr uint64_t kMaxBytesInFlight = 8 * kMiB;

}  // namespace

Task<> ReadMerger::read(HostOffset offset, Bytes into) {
  if (into.size() < kMinMergedRead) co_return co_await scatter_read_(offset, {&into, 1});
  Request request{offset, into};
  const auto enlist = [&](Waiter waiter) {
    const std::lock_guard lock(mutex_);
    request.waiter = waiter;
    waiting_.push_back(&request);
    start_runs();
  };
  co_await Suspend(enlist);
  if (!request.run.empty()) co_await lead(request);
  if (request.failure) std::rethrow_exception(request.failure);
}

void ReadMerger::start_runs() {
  while (!waiting_.empty() && bytes_in_flight_ < kMaxBytesInFlight) {
    Request& leader = *waiting_.front();
    uint64_t length = 0;
    for (auto next = waiting_.begin(); next != waiting_.end();) {
      length += (*next)->into.size();
      leader.run.push_back(*next);
      waiting_.erase(next);
      next = std::ranges::find_if(waiting_, [&](const Request* each) {
        return each->offset == leader.offset + length &&
               length + each->into.size() <= kMaxRunLength;
      });
    }
    bytes_in_flight_ += length;
    leader.waiter.wake();
  }
}

Task<> ReadMerger::lead(Request& leader) {
  std::vector<Bytes> pieces;
  pieces.reserve(leader.run.size());
  for (const Request* request : leader.run) pieces.push_back(request->into);
  std::unique_lock lock(mutex_);
  const uint64_t successes_before = successes_;
  lock.unlock();
  const std::exception_ptr failure = co_await failure_of(scatter_read_(leader.offset, pieces));

  lock.lock();
  for (const Bytes piece : pieces) bytes_in_flight_ -= piece.size();
  if (!failure) ++successes_;
  // If nothing gets through, those that wait do not each have to reach a time limit of their own.
  if (successes_ == successes_before)
    std::ranges::copy(std::exchange(waiting_, {}), std::back_inserter(leader.run));
  for (Request* request : leader.run) {
    request->failure = failure;
    if (request != &leader) request->waiter.wake();
  }
  start_runs();
}

}  // namespace diskport
