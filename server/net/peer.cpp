#include "server/net/peer.h"

#include <fmt/core.h>

namespace diskport {

Peer Peer::of_socket(int fd) {
  Peer peer;
  peer.label = "a client that has left";
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  if (getpeername(fd, reinterpret_cast<sockaddr*>(&address), &size) != 0) return peer;
  peer.ip = IpAddress::of(address);
  ucred credentials{};
  size = sizeof credentials;
  if (peer.ip) {
    peer.label = "client " + host_and_port(peer.ip->text(), port_of(address));
  } else if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &credentials, &size) == 0) {
    peer.user = credentials.uid;
    peer.label = fmt::format("client with pid {}", credentials.pid);
  }
  return peer;
}

}  // namespace diskport
