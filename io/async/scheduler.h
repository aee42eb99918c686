#pragma once

#include <atomic>
#include <coroutine>
#include <memory>
#include <mutex>
#include <vector>

#include "io/async/io_engine.h"
#include "io/async/task.h"
#include "io/base/unique_fd.h"

namespace diskport {

struct Runtime;

// Resumes the tasks of the thread that created it, and owns that thread's disk engine.
// Drive it with run(), or from another event loop: poll() after each event, and watch wake_fd().
// Only post() and wake() are for other threads.
class Scheduler {
 public:
  explicit Scheduler(Runtime& runtime);
  Scheduler(const Scheduler&) = delete;
  Scheduler& operator=(const Scheduler&) = delete;
  ~Scheduler();

  static Scheduler& current();
  Runtime& runtime() const { return runtime_; }
  IoEngine& engine() const { return *engine_; }

  void post(std::coroutine_handle<> task);
  void wake() const;

  // An eventfd that is readable when poll() has work. The driver reads it.
  int wake_fd() const { return wake_fd_.get(); }
  // Resumes the tasks that are ready. Never blocks.
  void poll();

  // Starts a task that nobody awaits. It must not throw.
  Detached spawn(Task<> task);
  bool has_spawned_tasks() const { return spawned_ != 0; }

  // Blocks until `task` and all spawned tasks have ended.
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
  Scheduler* const enclosing_;
  UniqueFd wake_fd_;
  std::unique_ptr<IoEngine> engine_;
  std::vector<std::coroutine_handle<>> ready_;
  std::vector<std::coroutine_handle<>> running_;
  size_t spawned_ = 0;

  std::mutex inbox_mutex_;
  std::vector<std::coroutine_handle<>> inbox_;  // from other threads
  std::atomic<bool> inbox_has_tasks_ = false;
};

// A suspended task and the loop that it lives on. Any thread may wake it, once.
class Waiter {
 public:
  Waiter() = default;
  explicit Waiter(std::coroutine_handle<> task) : task_(task), scheduler_(&Scheduler::current()) {}

  void wake() const { scheduler_->post(task_); }

 private:
  std::coroutine_handle<> task_;
  Scheduler* scheduler_ = nullptr;
};

// `co_await Yield()` lets the loop's other ready tasks run first.
struct Yield : std::suspend_always {
  static void await_suspend(std::coroutine_handle<> task) { Waiter(task).wake(); }
};

}  // namespace diskport
