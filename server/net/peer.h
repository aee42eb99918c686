#pragma once

#include <sys/types.h>

#include <vector>

#include "server/net/ip_address.h"

namespace diskport {

// The identity of the client at the other end of a connection.
struct Peer {
  static Peer of_socket(int fd);
  // Returns the user who has the other end of a TCP connection on loopback, or nothing if nobody
  // has it open any more. May block.
  static std::optional<uid_t> loopback_user_of(int fd);

  std::string label;            // for the log
  std::optional<IpAddress> ip;  // set for TCP
  std::optional<uid_t> user;    // set for a Unix socket
  // It has come to a private listener, is neither root nor the server's user, and has not
  // authenticated itself.
  bool is_stranger = false;
  // These are set once a TLS handshake has authenticated them.
  std::vector<std::string> certificate_names;
  std::optional<std::string> psk_user;
};

}  // namespace diskport
