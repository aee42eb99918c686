// Socket activation, readiness notification and the watchdog of systemd. These functions do nothing
// if the environment does not ask for them.
#pragma once

#include <chrono>
#include <optional>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport::systemd {

// Returns the listening sockets that the parent process has passed.
// REQUIRES: the process has not yet forked or started a thread.
std::vector<UniqueFd> take_sockets();

// Whether a service manager listens to notify().
bool is_supervised();
void notify(const char* state);

// Returns how often to call notify("WATCHDOG=1"), or nothing if there is no watchdog.
std::optional<std::chrono::microseconds> watchdog_interval();

}  // namespace diskport::systemd
