#pragma once

#include <deque>
#include <memory>
#include <mutex>

#include "io/async/scheduler.h"
#include "io/base/assert.h"

namespace diskport {

// A first-come, first-served mutex that suspends the task and not its thread, so it may be held
// across I/O. Tasks on different loops may share it. It is not recursive.
//
//   const auto guard = co_await mutex.lock();
//
// With `max_holders` above 1 it is a counting semaphore.
class AsyncMutex {
  struct Unlock {
    void operator()(AsyncMutex* mutex) const { mutex->unlock(); }
  };

 public:
  using Guard = std::unique_ptr<AsyncMutex, Unlock>;

  struct Awaiter : std::suspend_always {
    explicit Awaiter(AsyncMutex& on) : mutex(&on) {}
    bool await_suspend(std::coroutine_handle<> task) const { return mutex->must_wait(task); }
    Guard await_resume() const { return Guard(mutex); }
    AsyncMutex* mutex;
  };

  AsyncMutex() = default;
  explicit AsyncMutex(size_t max_holders) : free_slots_(max_holders) {
    DISKPORT_ASSERT(max_holders != 0);
  }

  Awaiter lock() { return Awaiter(*this); }
  // Whether a call of lock() would have to wait. This is for assertions.
  bool is_held() const {
    const std::lock_guard lock(mutex_);
    return free_slots_ == 0;
  }

 private:
  // Takes a free slot and returns false, or queues the task and returns true.
  bool must_wait(std::coroutine_handle<> task) {
    const std::lock_guard lock(mutex_);
    if (free_slots_ != 0) {
      DISKPORT_ASSERT(waiters_.empty());
      --free_slots_;
      return false;
    }
    waiters_.emplace_back(task);
    return true;
  }

  void unlock() {
    std::unique_lock lock(mutex_);
    if (waiters_.empty()) {
      ++free_slots_;
      return;
    }
    // The slot passes straight to the oldest waiter, so a later task cannot take it first.
    const Waiter next = waiters_.front();
    waiters_.pop_front();
    lock.unlock();
    next.wake();
  }

  mutable std::mutex mutex_;  // Guards the fields below.
  std::deque<Waiter> waiters_;
  size_t free_slots_ = 1;
};

}  // namespace diskport
