// The service manager's protocols. Without one, they do nothing.
#pragma once

#include <chrono>
#include <optional>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport::systemd {

// The listening sockets that the parent has passed. Call it before any fork or thread.
std::vector<UniqueFd> take_sockets();

void notify(const char* state);

// How often to notify("WATCHDOG=1").
std::optional<std::chrono::microseconds> watchdog_interval();

}  // namespace diskport::systemd
