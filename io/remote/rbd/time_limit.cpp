#include "io/remote/rbd/time_limit.h"

#include <algorithm>

#include "io/base/byte_reader.h"

namespace diskport {
namespace {

constexpr std::chrono::milliseconds kCancelCheckInterval{100};
// While this many abandoned calls hold their memory, new ones fail at once.
constexpr size_t kMaxAbandonedCalls = 256;

struct BlockingJob {
  CancelFlag is_abandoned = false;
  std::mutex mutex;  // Guards the fields below.
  std::condition_variable ended;
  bool has_ended = false;
  std::exception_ptr failure;
};

}  // namespace

bool run_with_time_limit(std::chrono::seconds limit, const CancelFlag* cancel,
                         std::function<void(const CancelFlag&)> job) {
  const auto state = std::make_shared<BlockingJob>();
  std::thread thread([state, work = std::move(job)]() mutable {
    std::exception_ptr failure;
    try {
      work(state->is_abandoned);
    } catch (...) {
      failure = std::current_exception();
    }
    // Letting go of what the job owns may block too.
    work = nullptr;
    const std::lock_guard lock(state->mutex);
    state->failure = std::move(failure);
    state->has_ended = true;
    state->ended.notify_one();
  });
  const auto deadline = std::chrono::steady_clock::now() + limit;
  std::unique_lock lock(state->mutex);
  while (!state->has_ended) {
    if (std::chrono::steady_clock::now() > deadline || (cancel != nullptr && *cancel)) {
      state->is_abandoned = true;
      thread.detach();
      return false;
    }
    state->ended.wait_for(lock, kCancelCheckInterval);
  }
  thread.join();
  if (state->failure) std::rethrow_exception(state->failure);
  return true;
}

struct TimedCalls::Call {
  // The first of the completion and the deadline gives the result, and wakes the caller.
  bool settle(std::optional<int64_t> outcome) {
    if (is_settled.exchange(true)) return false;
    result = outcome;
    caller.wake();
    return true;
  }

  Clock::time_point deadline;
  HostRange changed;
  Buffer data;
  Waiter caller;
  std::atomic<bool> is_settled = false;
  std::optional<int64_t> result;
  std::exception_ptr failure;  // The caller may look at it once there is a result.
};

TimedCalls::~TimedCalls() {
  {
    const std::lock_guard lock(mutex_);
    is_closing_ = true;
  }
  closing_.notify_one();
  watcher_.join();
}

Task<std::optional<int64_t>> TimedCalls::perform(Start start, std::span<const Bytes> into,
                                                 HostRange changed) {
  const auto call = std::make_shared<Call>();
  call->changed = changed;
  size_t length = 0;
  for (const Bytes piece : into) length += piece.size();
  if (length != 0) call->data = Buffer(length);
  const auto submit = [&](Waiter caller) {
    call->caller = caller;
    if (!enlist(call)) return static_cast<void>(call->settle(std::nullopt));
    auto* for_librbd = new std::shared_ptr<Call>(call);
    rbd_completion_t completion = nullptr;
    librbd().rbd_aio_create_completion(for_librbd, on_completion, &completion);
    if (const int refusal = start(completion, call->data.bytes()); refusal < 0) {
      librbd().rbd_aio_release(completion);
      delete for_librbd;
      call->settle(refusal);
    }
  };
  co_await Suspend(submit);
  if (call->result > 0) {
    ByteReader data(call->data.bytes());
    for (const Bytes piece : into) copy_bytes(data.take(piece.size()), piece);
  }
  co_return call->result;
}

Task<bool> TimedCalls::perform_on(WorkerPool& pool, std::function<void()> job) {
  const auto call = std::make_shared<Call>();
  const auto submit = [&](Waiter caller) {
    call->caller = caller;
    if (!enlist(call)) return static_cast<void>(call->settle(std::nullopt));
    pool.submit([call, work = std::move(job)] {
      try {
        work();
      } catch (...) {
        call->failure = std::current_exception();
      }
      call->settle(0);
    });
  };
  co_await Suspend(submit);
  if (!call->result) co_return false;
  if (call->failure) std::rethrow_exception(call->failure);
  co_return true;
}

void TimedCalls::on_completion(rbd_completion_t completion, void* call) {
  const std::unique_ptr<std::shared_ptr<Call>> owner(static_cast<std::shared_ptr<Call>*>(call));
  const int64_t result = librbd().rbd_aio_get_return_value(completion);
  librbd().rbd_aio_release(completion);
  (*owner)->settle(result);
}

bool TimedCalls::may_still_change(HostRange range) {
  const std::lock_guard lock(mutex_);
  return std::ranges::any_of(abandoned_, [&](const std::weak_ptr<Call>& each) {
    const std::shared_ptr<Call> call = each.lock();
    return call && call->changed.overlaps(range);
  });
}

bool TimedCalls::enlist(const std::shared_ptr<Call>& call) {
  const std::lock_guard lock(mutex_);
  std::erase_if(abandoned_, [](const auto& each) { return each.expired(); });
  if (abandoned_.size() >= kMaxAbandonedCalls) return false;
  while (!running_.empty() && running_.front().expired()) running_.pop_front();
  call->deadline = Clock::now() + limit_;
  running_.push_back(call);
  return true;
}

// A new call's deadline is later than any that this waits for, so nobody has to wake it for one.
void TimedCalls::abandon_late_calls() {
  std::unique_lock lock(mutex_);
  while (!is_closing_) {
    Clock::time_point next = Clock::now() + limit_;
    for (; !running_.empty(); running_.pop_front()) {
      const std::shared_ptr<Call> call = running_.front().lock();
      if (call && call->deadline > Clock::now()) {
        next = call->deadline;
        break;
      }
      if (call && call->settle(std::nullopt)) abandoned_.push_back(call);
    }
    closing_.wait_until(lock, next);
  }
}

}  // namespace diskport
