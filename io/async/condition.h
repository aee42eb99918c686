#pragma once

#include <vector>

#include "io/async/scheduler.h"

namespace diskport {

// A condition variable for the tasks of one loop. It needs no mutex, and is not thread-safe.
//
//   while (!done) co_await condition.wait();
class Condition {
 public:
  struct Awaiter : std::suspend_always {
    explicit Awaiter(Condition& on) : condition(&on) {}
    void await_suspend(std::coroutine_handle<> task) const {
      condition->waiters_.emplace_back(task);
    }
    Condition* condition;
  };

  Awaiter wait() { return Awaiter(*this); }

  // The waiting tasks resume later, from the scheduler, and never inside this call.
  void notify_all() {
    for (const Waiter& waiter : waiters_) waiter.wake();
    waiters_.clear();
  }

 private:
  std::vector<Waiter> waiters_;
};

}  // namespace diskport
