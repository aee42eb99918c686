#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "io/async/scheduler.h"

namespace diskport {

// Once this is set, the work that was given it should end soon. Call ClientLoop::wake() afterwards.
using CancelFlag = std::atomic<bool>;

// The thread on which a client library runs, with the tasks that use it. The library and its
// connections therefore need no locks, and a remote that hangs holds up no other loop. The thread
// starts with the first task. Thread-safe.
class ClientLoop {
 public:
  using Clock = std::chrono::steady_clock;
  // Waits until the library has work, `wake_fd` is readable or `limit` has passed. It then does
  // that work, and wakes the tasks whose calls have ended. It must not throw.
  using Driver = std::function<void(int wake_fd, std::chrono::milliseconds limit)>;

  explicit ClientLoop(Driver driver) : driver_(std::move(driver)) {}
  ClientLoop(const ClientLoop&) = delete;
  ClientLoop& operator=(const ClientLoop&) = delete;
  // REQUIRES: all tasks have ended, and the caller is on another thread.
  ~ClientLoop();

  // Starts `task` on the loop's thread, and calls `done` there with what it threw, or with null.
  // REQUIRES, here and below: the task has not been started.
  void post(Task<> task, std::function<void(std::exception_ptr)> done);
  // Runs a task on the loop's thread, while the caller's own loop goes on.
  Task<> call(Task<> task);
  // Runs a task on the loop's thread, and blocks until it has ended.
  void run(Task<> task);
  // Makes the loop look at the cancel flags.
  void wake();

  // Returns early if `cancel` is set.
  // REQUIRES: the caller is a task of this loop.
  Task<> sleep(Clock::duration duration, const CancelFlag* cancel = nullptr);

 private:
  struct Sleeper {
    Clock::time_point until;
    const CancelFlag* cancel;
    Waiter waiter;
  };

  Scheduler& scheduler();
  void work(Scheduler& scheduler);
  Task<> stop();

  const Driver driver_;
  std::mutex start_mutex_;  // Guards thread_.
  std::thread thread_;
  std::atomic<Scheduler*> scheduler_ = nullptr;
  // Only the loop's thread uses these.
  std::vector<Sleeper> sleepers_;
  bool is_stopping_ = false;
};

// Suspends a task, and then calls a function with the Waiter that resumes it.
template <typename Function>
struct Suspend : std::suspend_always {
  explicit Suspend(Function then) : function(then) {}
  void await_suspend(std::coroutine_handle<> task) const { function(Waiter(task)); }
  Function function;
};

}  // namespace diskport
