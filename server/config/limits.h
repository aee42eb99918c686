#pragma once

#include <chrono>
#include <cstddef>

namespace diskport {

struct Limits {
  // Connections past negotiation. 0 for no limit.
  size_t connections = 1024;
  // The time that a client has for negotiating, not counting its waits for the server.
  std::chrono::seconds negotiation_time{10};
};

}  // namespace diskport
