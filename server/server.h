#pragma once

#include <list>

#include "server/net/listener.h"
#include "server/worker.h"

namespace diskport {

// Accepts clients and spreads them over a worker for each core. It lives on the main event loop.
class Server {
 public:
  // Clients that may be negotiating at once.
  static constexpr size_t kMaxNegotiating = 2048;

  Server(EventLoop& loop, Runtime& runtime);

  VolumePool& volumes() { return volumes_; }
  Service& service() { return service_; }

  // These need an offer in service().
  void listen(std::unique_ptr<Listener> listener);
  void adopt(UniqueFd socket);

  size_t connection_count() const;
  // Call about once a second.
  Task<> tick();
  // Drains the connections and closes the images. Yields false if data may not have been stored.
  Task<bool> shut_down();

 private:
  struct Acceptor {
    Acceptor(EventLoop& loop, std::unique_ptr<Listener> on)
        : listener(std::move(on)), watch(loop, listener->fd()) {}

    std::unique_ptr<Listener> listener;
    ReadWatch watch;
    std::optional<Task<>> task;
  };

  Task<> accept_clients(Acceptor& acceptor);
  void turn_away(const Listener& listener);
  void add_worker();

  EventLoop& loop_;
  Runtime& runtime_;
  VolumePool volumes_;
  Service service_;
  std::list<Acceptor> acceptors_;
  std::vector<std::unique_ptr<Worker>> workers_;
  size_t running_workers_ = 0;
  Condition worker_ended_;
  UniqueFd spare_fd_;  // given up to turn a client away when descriptors have run out
  bool has_warned_of_descriptors_ = false;
};

}  // namespace diskport
