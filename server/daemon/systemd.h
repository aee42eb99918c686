// Socket activation, the store of descriptors, readiness notification and the watchdog of systemd.
// These functions do nothing if the environment does not ask for them.
#pragma once

#include <chrono>
#include <map>
#include <optional>
#include <span>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport::systemd {

// What store_descriptors() was given, by number. A group that the store had no room for is empty.
using StoredDescriptors = std::map<uint64_t, std::vector<UniqueFd>>;

struct PassedDescriptors {
  std::vector<UniqueFd> sockets;  // They are listening.
  StoredDescriptors stored;
};

// Returns what the parent process has passed.
// REQUIRES: the process has not yet forked or started a thread.
PassedDescriptors take_descriptors();

// Has the service manager hold copies of up to three descriptors, and pass them to the next process
// if it restarts the service.
void store_descriptors(uint64_t number, std::span<const int> descriptors);
void forget_descriptors(uint64_t number);

// Whether a service manager listens to notify().
bool is_supervised();
void notify(const char* state);

// Returns how often to call notify("WATCHDOG=1"), or nothing if there is no watchdog.
std::optional<std::chrono::microseconds> watchdog_interval();

}  // namespace diskport::systemd
