#pragma once

#include <list>

#include "io/async/condition.h"
#include "server/net/acceptor.h"
#include "server/net/socket.h"

namespace diskport {

// Answers HTTP requests for /metrics, one for each connection. It is used on one event loop only.
class MetricsEndpoint {
 public:
  MetricsEndpoint(EventLoop& loop, std::function<std::string()> render)
      : loop_(loop), render_(std::move(render)) {}

  void listen(std::unique_ptr<Listener> listener);
  // Stops listening and closes all connections. It must be awaited before the object is destroyed.
  Task<> stop();

 private:
  Detached run_connection(UniqueFd fd);
  Task<> handle_request(Socket& socket);

  EventLoop& loop_;
  const std::function<std::string()> render_;
  std::list<Acceptor> acceptors_;
  std::list<Socket> scrapers_;  // oldest first
  Condition scraper_closed_;
};

}  // namespace diskport
