// Asio's event loop with this thread's Scheduler running inside it, and the waits that tasks need
// of it. Asio's headers stay out of this one, because they are slow to compile.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

#include "io/async/scheduler.h"

namespace boost::asio {
class io_context;  // NOLINT(readability-identifier-naming)
}

namespace diskport {

// Belongs to the thread that created it. Only post() is for other threads.
class EventLoop {
 public:
  explicit EventLoop(Runtime& runtime);
  ~EventLoop();

  // Handles events until `task` has ended.
  void run(Task<> task);
  void post(std::function<void()> job);

  boost::asio::io_context& context();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

class Timer {
 public:
  using Duration = std::chrono::steady_clock::duration;

  explicit Timer(EventLoop& loop);
  // Cancels. No task may be in sleep().
  ~Timer();

  // False if cancelled.
  Task<bool> sleep(Duration duration);
  // Replaces any earlier call.
  void call_after(Duration duration, std::function<void()> action);
  // Returns the time that was left.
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

  // False from cancel() on.
  Task<bool> readable();
  void cancel();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// SIGTERM, SIGINT and SIGHUP as events. Until one exists they have their usual effect.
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
