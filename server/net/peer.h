#pragma once

#include <sys/types.h>

#include <vector>

#include "server/net/ip_address.h"

namespace diskport {

// The identity of the client at the other end of a connection.
struct Peer {
  static Peer of_socket(int fd);

  std::string label;            // for the log
  std::optional<IpAddress> ip;  // set for TCP
  std::optional<uid_t> user;    // set for a Unix socket
  // These are set once a TLS handshake has authenticated them.
  std::vector<std::string> certificate_names;
  std::optional<std::string> psk_user;
};

}  // namespace diskport
