#pragma once

#include <sys/types.h>

#include <vector>

#include "server/net/ip_address.h"

namespace diskport {

// Who is at the other end of a connection.
struct Peer {
  static Peer of_socket(int fd);

  std::string label;            // for the log
  std::optional<IpAddress> ip;  // over TCP
  std::optional<uid_t> user;    // over a Unix socket
  // What TLS has proved.
  std::vector<std::string> certificate_names;
  std::optional<std::string> psk_user;
};

}  // namespace diskport
