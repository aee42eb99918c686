#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <span>
#include <utility>

#include "io/base/memory_pool.h"

namespace diskport {
namespace detail {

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

// A coroutine that runs when awaited. If all it needs is at hand it finishes like a function call:
// nothing suspends and its frame comes from a free list.
//
// A task stays on the thread that started it, and once started must be awaited to its end. What
// its reference and span parameters point to must live until then.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : detail::PooledFrame, detail::TaskResult<T> {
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
    if (handle_) handle_.destroy();
  }

  // Runs the task up to its first suspension, so that it proceeds beside the caller.
  void start() {
    if (!std::exchange(handle_.promise().started, true)) handle_.resume();
  }
  bool done() const { return handle_.done(); }

  bool await_ready() {
    start();
    return done();
  }
  void await_suspend(std::coroutine_handle<> awaiter) { handle_.promise().awaiter = awaiter; }
  T await_resume() {
    if (handle_.promise().error) std::rethrow_exception(handle_.promise().error);
    return handle_.promise().take();
  }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Task(Handle handle) : handle_(handle) {}

  Handle handle_;
};

// A coroutine that starts at once and that nobody awaits. It must not throw.
struct Detached {
  struct promise_type : detail::PooledFrame {
    static Detached get_return_object() { return {}; }
    static std::suspend_never initial_suspend() noexcept { return {}; }
    static std::suspend_never final_suspend() noexcept { return {}; }
    static void return_void() {}
    static void unhandled_exception() { std::terminate(); }
  };
};

// Makes a task with a result into one without.
template <typename T>
Task<> assign(T& result, Task<T> task) {
  result = co_await task;
}

// Returns what `task` threw, or null. For clean-up that has to await, which a catch block cannot.
inline Task<std::exception_ptr> failure_of(Task<> task) {
  try {
    co_await task;
  } catch (...) {
    co_return std::current_exception();
  }
  co_return nullptr;
}

// Runs the tasks side by side. Once all have ended, rethrows the first failure.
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
