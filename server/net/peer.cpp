#include "server/net/peer.h"

#include <fmt/core.h>

#include <cstring>

#include "io/base/parsing.h"
#include "io/base/proc_table.h"

namespace diskport {
namespace {

// Returns an address as the kernel lists it in its table of IPv6 sockets. In that of IPv4 sockets,
// it has only the last word.
std::string as_listed(const sockaddr_storage& address) {
  std::array<uint32_t, 4> words{};
  std::memcpy(words.data(), IpAddress::of(address).value_or(IpAddress()).bytes.data(),
              sizeof words);
  return fmt::format("{:08X}{:08X}{:08X}{:08X}:{:04X}", words[0], words[1], words[2], words[3],
                     port_of(address));
}

}  // namespace

std::optional<uid_t> Peer::loopback_user_of(int fd) {
  enum Column : uint8_t { kLocal = 1, kRemote = 2, kUser = 7, kInode = 9 };
  constexpr size_t kMappingDigits = 24;
  sockaddr_storage theirs{};
  sockaddr_storage ours{};
  socklen_t size = sizeof theirs;
  if (getpeername(fd, reinterpret_cast<sockaddr*>(&theirs), &size) != 0 ||
      getsockname(fd, reinterpret_cast<sockaddr*>(&ours), &size) != 0)
    return std::nullopt;
  const bool is_v4 = IpAddress::of(theirs).value_or(IpAddress()).is_v4();
  // A table that changes while it is read may skip a row, so each is read more than once.
  for (const bool is_v6_table : {!is_v4, true, !is_v4, true, !is_v4}) {
    const size_t skip = is_v6_table ? 0 : kMappingDigits;
    const std::string local = as_listed(theirs).substr(skip);
    const std::string remote = as_listed(ours).substr(skip);
    for (const auto& row : rows_of(is_v6_table ? "/proc/self/net/tcp6" : "/proc/self/net/tcp")) {
      if (row.size() <= kInode || row[kLocal] != local || row[kRemote] != remote) continue;
      // A socket that has been closed is listed as root's.
      if (row[kInode] == "0") return std::nullopt;
      return static_cast<uid_t>(parse_number(row[kUser], 0, UINT32_MAX));
    }
  }
  return std::nullopt;
}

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
