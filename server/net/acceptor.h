#pragma once

#include "server/net/event_loop.h"
#include "server/net/listener.h"

namespace diskport {

// Accepts a listener's connections, and survives running out of descriptors.
class Acceptor {
 public:
  using Handler = std::function<void(UniqueFd)>;

  // Starts accepting at once, and passes each new connection to `on_client`.
  Acceptor(EventLoop& loop, std::unique_ptr<Listener> listener, Handler on_client);

  // Stops accepting. It must be awaited before the object is destroyed.
  Task<> stop();

 private:
  Task<> accept_clients();
  void reject_client(int error);

  std::unique_ptr<Listener> listener_;
  const Handler on_client_;
  ReadWatch watch_;
  Timer retry_timer_;
  UniqueFd spare_fd_;  // closed to free a descriptor for reject_client()
  bool is_rejecting_ = false;
  Task<> accepting_;
};

}  // namespace diskport
