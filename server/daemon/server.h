#pragma once

#include <list>

#include "server/daemon/worker.h"
#include "server/exports/jobs.h"
#include "server/exports/restores.h"
#include "server/net/acceptor.h"

namespace diskport {

// Accepts clients and distributes them over up to one worker for each core. It is used on the main
// event loop only.
class Server {
 public:
  // The most clients that may be negotiating at once.
  static constexpr size_t kMaxNegotiating = 2048;

  Server(EventLoop& loop, Runtime& runtime, Keeper* keeper, bool keeps_statistics);

  ImagePool& images() { return images_; }
  SharedState& shared_state() { return shared_state_; }
  Jobs& jobs() { return jobs_; }
  Restores& restores() { return restores_; }

  // Replaces the configuration. Connected clients lose any access that it no longer allows.
  void set_snapshot(std::shared_ptr<const ConfigSnapshot> snapshot);
  // Serves the clients that connect to `listener`.
  // REQUIRES: set_snapshot() has been called.
  void listen(std::unique_ptr<Listener> listener);
  // Serves a client that is already connected.
  // REQUIRES: set_snapshot() has been called.
  void adopt(UniqueFd socket, Origin origin = Origin::kOwn) { adopt({std::move(socket), origin}); }
  void adopt(Arrival arrival);
  // While clients are held, new ones are parked, and parked ones stay so and count as connected.
  void hold_clients() { holds_clients_ = true; }
  void release_clients();
  // Calls `visitor` for every connection, on one worker's thread after another.
  Task<> visit_connections(std::function<void(Connection&)> visitor);

  // This leaves out the parked clients.
  size_t connection_count() const;
  Task<> until_no_connections();
  // Has `action` called whenever the last connection has ended, once a client has opened an export.
  void when_last_client_has_left(std::function<void()> action) {
    on_last_client_left_ = std::move(action);
  }
  // Releases spare memory, commits images and closes idle ones. Call it about once a second.
  void tick();
  Task<> stop_accepting();
  // Returns false if data may not have been stored.
  // REQUIRES: no client is connected, and no job is running.
  Task<bool> close_images();
  // Drains the connections and closes the images. Returns false if data may not have been stored.
  Task<bool> shut_down();

 private:
  void add_worker();
  void on_worker_idle();
  bool has_clients() const;

  EventLoop& loop_;
  Runtime& runtime_;
  ImagePool images_;
  SharedState shared_state_;
  Jobs jobs_{[this] { return shared_state_.new_id(); }};
  Restores restores_;
  bool holds_clients_ = false;
  std::list<Acceptor> acceptors_;
  std::vector<std::unique_ptr<Worker>> workers_;
  Condition worker_became_idle_;
  std::function<void()> on_last_client_left_;
};

}  // namespace diskport
