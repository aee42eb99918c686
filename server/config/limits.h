#pragma once

#include <chrono>
#include <cstddef>

namespace diskport {

struct Limits {
  // The most connections that may have an export open, or 0 for no limit.
  size_t connections = 1024;
  // How long a client may take to negotiate, not counting the time it waits for the server.
  std::chrono::seconds negotiation_time{10};
};

}  // namespace diskport
