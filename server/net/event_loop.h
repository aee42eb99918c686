// Asio's event loop with this thread's Scheduler running inside it, and the timers, descriptor
// waits and signals that tasks can await. Asio's headers are not included here, because they are
// slow to compile.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

#include "io/async/scheduler.h"

namespace boost::asio {
class io_context;  // NOLINT(readability-identifier-naming)
}

namespace diskport {

// An event loop belongs to the thread that created it. Other threads may only call post().
class EventLoop {
 public:
  explicit EventLoop(Runtime& runtime);
  ~EventLoop();

  // Handles events until `task` and all spawned tasks have ended. Rethrows a failure of `task`.
  void run(Task<> task);
  void post(std::function<void()> job);

  boost::asio::io_context& context();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// Awaits the task that `make_task` makes, which runs on `loop`. Any loop may call it.
Task<> run_on(EventLoop& loop, std::function<Task<>()> make_task);

// A timer has one wait at a time: sleep() and call_after() cancel any earlier one.
class Timer {
 public:
  using Duration = std::chrono::steady_clock::duration;

  explicit Timer(EventLoop& loop);
  // Cancels a pending call_after().
  // REQUIRES: no task is in sleep().
  ~Timer();

  // Returns false if the wait was cancelled.
  Task<bool> sleep(Duration duration);
  void call_after(Duration duration, std::function<void()> action);
  // Cancels the wait, and returns the time that was left, which may be negative.
  Duration cancel();

 private:
  struct State;
  std::shared_ptr<State> state_;
};

// Waits for a descriptor that someone else owns to become readable.
class ReadWatch {
 public:
  ReadWatch(EventLoop& loop, int fd);
  ~ReadWatch();

  // Waits until the descriptor is readable. Returns false once cancel() has been called.
  Task<bool> readable();
  void cancel();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// Delivers SIGTERM, SIGINT and SIGHUP as events. They have their default effect before this object
// is created, and are ignored after it has been destroyed.
class Signals {
 public:
  explicit Signals(EventLoop& loop);
  ~Signals();

  // Returns the signal's number, or 0 if cancelled.
  Task<int> next();
  void cancel();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace diskport
