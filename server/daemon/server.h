#pragma once

#include <list>

#include "server/daemon/worker.h"
#include "server/net/acceptor.h"

namespace diskport {

// Accepts clients and spreads them over a worker for each core. It lives on the main event loop.
class Server {
 public:
  // Clients that may be negotiating at once.
  static constexpr size_t kMaxNegotiating = 2048;

  Server(EventLoop& loop, Runtime& runtime, bool keeps_statistics);

  ImagePool& images() { return images_; }
  SharedState& shared_state() { return shared_state_; }

  // Clients that the new offer no longer allows are dropped.
  void set_snapshot(std::shared_ptr<const ConfigSnapshot> snapshot);
  // These need an offer.
  void listen(std::unique_ptr<Listener> listener);
  void adopt(UniqueFd socket);

  size_t connection_count() const;
  Task<> until_no_connections();
  // Call about once a second.
  void tick();
  // Drains the connections and closes the images. Returns false if data may not have been stored.
  Task<bool> shut_down();

 private:
  void add_worker();

  EventLoop& loop_;
  Runtime& runtime_;
  ImagePool images_;
  SharedState shared_state_;
  std::list<Acceptor> acceptors_;
  std::vector<std::unique_ptr<Worker>> workers_;
  Condition worker_became_idle_;
};

}  // namespace diskport
