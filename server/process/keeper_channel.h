// The messages between a server and its keeper. Each is an image's number. From the server, one
// with descriptors hands the image over, and one without releases it. The keeper sends 0 when it is
// ready, and an image's number when it has let go of that.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport {

inline constexpr std::string_view kKeeperName = "nbd-keeper";

struct KeeperMessage {
  uint64_t number = 0;
  std::vector<UniqueFd> descriptors;
};

// Returns false if the other side has gone. Thread-safe.
bool send_keeper_message(int socket, uint64_t number, std::span<const int> descriptors = {});
// Waits for a message. Returns nothing once the other side has ended its messages.
std::optional<KeeperMessage> receive_keeper_message(int socket);

}  // namespace diskport
