#pragma once

#include <list>
#include <thread>

#include "io/async/condition.h"
#include "server/daemon/connection.h"

namespace diskport {

// A thread with an event loop, and the connections that run on it. The methods are called from
// another thread: they post their work to the loop and return at once.
class Worker {
 public:
  // `max_negotiating` is this worker's share of the clients that may be negotiating. `on_idle` is
  // called on the worker's thread whenever its last connection has ended, or one has been parked.
  Worker(Runtime& runtime, SharedState& shared_state, size_t max_negotiating,
         std::function<void()> on_idle);
  // Stops the thread and waits for it.
  // REQUIRES: load() is 0.
  ~Worker();

  // Returns the number of connections, including those adopted but not yet started.
  size_t load() const { return load_; }
  void adopt(Arrival arrival);
  // Releases spare memory and pipes.
  void trim();
  // These call Connection::review() and Connection::drain() on every connection.
  void review_connections();
  void drain();
  // Calls `visitor` for every connection, and unlike the others waits for that.
  Task<> visit(const std::function<void(Connection&)>& visitor);

 private:
  Task<> wait_for_stop();
  Detached run_connection(Arrival arrival);
  Task<> visit_here(const std::function<void(Connection&)>& visitor);
  void limit_negotiating_clients();

  SharedState& shared_state_;
  const size_t max_negotiating_;
  std::atomic<size_t> load_ = 0;
  const std::function<void()> on_idle_;
  // Held while the destructor posts to the loop, so that the thread cannot destroy the loop before
  // post() has returned.
  std::mutex stop_mutex_;

  // These are used only on the worker's thread, except that other threads call loop_->post().
  EventLoop* loop_ = nullptr;
  PipePool pipes_;
  std::list<Connection> connections_;  // oldest first
  Condition stop_requested_;
  bool is_stopping_ = false;

  std::thread thread_;
};

}  // namespace diskport
