#pragma once

#include <list>

#include "io/async/condition.h"
#include "server/net/acceptor.h"
#include "server/net/socket.h"

namespace diskport {

// Answers HTTP requests for /metrics, one for each connection. It lives on one event loop.
class MetricsEndpoint {
 public:
  MetricsEndpoint(EventLoop& loop, std::function<std::string()> render)
      : loop_(loop), render_(std::move(render)) {}

  void listen(std::unique_ptr<Listener> listener);
  // Await this before dropping it.
  Task<> stop();

 private:
  Detached run_connection(UniqueFd fd);
  Task<> handle_request(Socket& socket);

  EventLoop& loop_;
  const std::function<std::string()> render_;
  std::list<Acceptor> acceptors_;
  std::list<Socket> scrapers_;
  Condition scraper_closed_;
};

}  // namespace diskport
