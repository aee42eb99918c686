#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <span>
#include <utility>

#include "io/base/assert.h"
#include "io/base/memory_pool.h"

namespace diskport {
namespace detail {

// A base for promise types, which makes their coroutine frames come from the memory pool.
struct PooledFrame {
  // NOLINTNEXTLINE(misc-new-delete-overloads): coroutines pair it with the sized delete
  static void* operator new(size_t size) { return memory_pool::allocate_frame(size); }
  static void operator delete(void* frame, size_t size) { memory_pool::free_frame(frame, size); }
};

template <typename T>
struct TaskResult {
  void return_value(T result) { value.emplace(std::move(result)); }
  T take() { return std::move(value).value(); }
  std::optional<T> value;
};

template <>
struct TaskResult<void> {
  void return_void() {}
  void take() {}
};

}  // namespace detail

// A coroutine that starts when it is awaited. If it never has to wait, it finishes like a function
// call: the caller does not suspend, and the frame comes from a free list. An exception is rethrown
// in the task that awaits it.
//
// A task stays on the thread that started it, and cannot be cancelled.
// REQUIRES: a task that has been started is awaited to its end, by one awaiter. The kernel or
// another thread may still be using the frame of a suspended task.
// REQUIRES: what its reference and span parameters point to lives until that end.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : detail::PooledFrame, detail::TaskResult<T> {
    // When the task ends, this resumes its awaiter. There is none if the task has ended inside
    // start(), or if nobody awaits it yet.
    struct ResumeAwaiter : std::suspend_always {
      std::coroutine_handle<> await_suspend(std::coroutine_handle<promise_type> self) noexcept {
        const std::coroutine_handle<> waiting = self.promise().awaiter;
        return waiting ? waiting : std::noop_coroutine();
      }
    };

    Task get_return_object() { return Task(Handle::from_promise(*this)); }
    std::suspend_always initial_suspend() noexcept { return {}; }
    ResumeAwaiter final_suspend() noexcept { return {}; }
    void unhandled_exception() { error = std::current_exception(); }

    std::coroutine_handle<> awaiter;
    std::exception_ptr error;
    bool started = false;
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(handle_, other.handle_);
    return *this;
  }
  ~Task() {
    if (!handle_) return;
    DISKPORT_SLOW_ASSERT(!handle_.promise().started || handle_.done());
    handle_.destroy();
  }

  // Runs the task up to its first suspension, so that it proceeds concurrently with the caller. It
  // does nothing if the task has already been started.
  void start() {
    if (!std::exchange(handle_.promise().started, true)) handle_.resume();
  }
  bool done() const { return handle_.done(); }

  bool await_ready() {
    start();
    return done();
  }
  void await_suspend(std::coroutine_handle<> awaiter) {
    DISKPORT_SLOW_ASSERT(!handle_.promise().awaiter);
    handle_.promise().awaiter = awaiter;
  }
  T await_resume() {
    DISKPORT_SLOW_ASSERT(done());
    if (handle_.promise().error) std::rethrow_exception(handle_.promise().error);
    return handle_.promise().take();
  }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Task(Handle handle) : handle_(handle) {}

  Handle handle_;
};

// A coroutine that starts at once and that nobody awaits. If it throws, the process terminates.
struct Detached {
  struct promise_type : detail::PooledFrame {
    static Detached get_return_object() { return {}; }
    static std::suspend_never initial_suspend() noexcept { return {}; }
    static std::suspend_never final_suspend() noexcept { return {}; }
    static void return_void() {}
    static void unhandled_exception() { std::terminate(); }
  };
};

// Stores the result of `task` in `result`. It adapts a task for failure_of() and when_all().
template <typename T>
Task<> assign(T& result, Task<T> task) {
  result = co_await task;
}

// Returns what `task` threw, or null. Use it when the clean-up after a failure has to await, which
// is not allowed in a catch block.
inline Task<std::exception_ptr> failure_of(Task<> task) {
  try {
    co_await task;
  } catch (...) {
    co_return std::current_exception();
  }
  co_return nullptr;
}

// Runs the tasks concurrently. It waits for all of them even if some fail, and then rethrows the
// failure of the first in the list.
inline Task<> when_all(std::span<Task<>> tasks) {
  for (Task<>& task : tasks) task.start();
  std::exception_ptr first;
  for (Task<>& task : tasks) {
    try {
      co_await task;
    } catch (...) {
      if (!first) first = std::current_exception();
    }
  }
  if (first) std::rethrow_exception(first);
}

}  // namespace diskport
