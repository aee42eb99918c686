#pragma once

#include <atomic>
#include <coroutine>
#include <memory>
#include <mutex>
#include <vector>

#include "io/async/io_engine.h"
#include "io/async/task.h"
#include "io/base/assert.h"
#include "io/base/unique_fd.h"

namespace diskport {

struct Runtime;

// Resumes the tasks of the thread that created it, and owns that thread's I/O engine. Drive it with
// run(), or from another event loop that watches wake_fd() and calls poll() after each event. Other
// threads may call only post() and wake().
//
// A thread may create a second scheduler, which is then the current one until it is destroyed.
// REQUIRES: a thread destroys its schedulers in reverse order, and drives only the current one.
class Scheduler {
 public:
  explicit Scheduler(Runtime& runtime);
  Scheduler(const Scheduler&) = delete;
  Scheduler& operator=(const Scheduler&) = delete;
  ~Scheduler();

  // REQUIRES: the calling thread has a scheduler.
  static Scheduler& current();
  // Whether the calling thread has a scheduler, and its runtime has been told to stop.
  static bool is_stopping();
  Runtime& runtime() const { return runtime_; }
  IoEngine& engine() const { return *engine_; }

  // Queues a suspended task for poll() to resume. It never resumes the task itself, so the caller
  // may hold a lock.
  void post(std::coroutine_handle<> task);
  // Like post(), but the task comes after those whose I/O completes by the next round of poll().
  // REQUIRES: the caller is on this scheduler's thread.
  void post_last(std::coroutine_handle<> task) { yielded_.push_back(task); }
  // Makes wake_fd() readable.
  void wake() const;

  // Returns an eventfd that becomes readable when I/O completes or another thread posts a task. The
  // event loop must read it to reset it.
  int wake_fd() const { return wake_fd_.get(); }
  // Resumes the tasks that are ready. It never blocks.
  // REQUIRES: the caller is not one of this scheduler's tasks.
  void poll();

  // Starts a task that nobody awaits.
  // REQUIRES: the task does not throw.
  Detached spawn(Task<> task);
  bool has_spawned_tasks() const { return spawned_ != 0; }

  // Blocks until `task` and all spawned tasks have ended, and returns the result of `task`.
  template <typename T>
  T run(Task<T> task) {
    task.start();
    for (poll(); !task.done() || has_spawned_tasks(); poll()) wait();
    return task.await_resume();
  }

 private:
  void wait() const;
  void collect();

  Runtime& runtime_;
  Scheduler* const enclosing_;  // the thread's previous scheduler, or null
  UniqueFd wake_fd_;
  std::unique_ptr<IoEngine> engine_;
  std::vector<std::coroutine_handle<>> ready_;
  std::vector<std::coroutine_handle<>> yielded_;
  std::vector<std::coroutine_handle<>> running_;  // the batch that poll() is resuming
  size_t spawned_ = 0;

  std::mutex inbox_mutex_;
  // The tasks that other threads have posted. Guarded by inbox_mutex_.
  std::vector<std::coroutine_handle<>> inbox_;
  // This is changed under inbox_mutex_, but read without it, so an empty inbox costs no lock.
  std::atomic<bool> inbox_has_tasks_ = false;
};

// A suspended task and the scheduler that it belongs to. Any thread may wake it, but only once.
class Waiter {
 public:
  Waiter() = default;
  explicit Waiter(std::coroutine_handle<> task) : task_(task), scheduler_(&Scheduler::current()) {}

  void wake() const {
    DISKPORT_SLOW_ASSERT(scheduler_ != nullptr);
    scheduler_->post(task_);
  }

 private:
  std::coroutine_handle<> task_;
  Scheduler* scheduler_ = nullptr;
};

// `co_await Yield()` lets the loop's other ready tasks run first.
struct Yield : std::suspend_always {
  static void await_suspend(std::coroutine_handle<> task) { Scheduler::current().post_last(task); }
};

}  // namespace diskport
