#pragma once

#include <list>
#include <thread>

#include "io/async/condition.h"
#include "server/daemon/connection.h"

namespace diskport {

// A thread with an event loop, and the connections that live on it. The calls are for other
// threads, and return at once.
class Worker {
 public:
  // `max_negotiating` is this worker's share of the clients that may be negotiating. `on_idle` is
  // called on the worker's thread whenever its last connection has ended.
  Worker(Runtime& runtime, SharedState& shared_state, size_t max_negotiating,
         std::function<void()> on_idle);
  // Waits for the thread. No connection is left.
  ~Worker();

  size_t load() const { return load_; }
  void adopt(UniqueFd socket);
  // Gives spare memory and pipes back.
  void trim();
  // These do to each connection what Connection says.
  void review_connections();
  void drain();

 private:
  Task<> wait_for_stop();
  Detached run_connection(UniqueFd socket);
  void limit_negotiating_clients();

  SharedState& shared_state_;
  const size_t max_negotiating_;
  std::atomic<size_t> load_ = 0;
  const std::function<void()> on_idle_;
  std::mutex stop_mutex_;

  // Of the worker's thread.
  EventLoop* loop_ = nullptr;
  PipePool pipes_;
  std::list<Connection> connections_;  // oldest first
  Condition stop_requested_;
  bool is_stopping_ = false;

  std::thread thread_;
};

}  // namespace diskport
