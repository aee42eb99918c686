#include "server/net/control_address.h"

#include <fcntl.h>
#include <sys/un.h>

#include <fstream>
#include <set>

#include "io/base/text.h"
#include "io/crypto/digest.h"

namespace diskport {
namespace {

constexpr std::string_view kControlPrefix = "diskport/control/";

// It has a random part, so that nobody can take a server's name before it.
std::string own_control_address() {
  static const std::string token = [] {
    std::array<uint8_t, sizeof(uint64_t)> bytes{};
    fill_with_random(bytes);
    return hex_of(bytes);
  }();
  return fmt::format("{}-{}", getpid(), token);
}

std::string image_prefix_of(const FileId& image) {
  return fmt::format("diskport/image/{:016x}/", fingerprint_of(as_bytes(image)));
}

struct AbstractName {
  AbstractName(std::string_view prefix, const std::string& address) {
    const std::string name = std::string(prefix) + address;
    size += static_cast<socklen_t>(name.copy(&stored.sun_path[1], sizeof stored.sun_path - 1));
  }
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&stored); }

  sockaddr_un stored{.sun_family = AF_UNIX, .sun_path = {}};
  socklen_t size = offsetof(sockaddr_un, sun_path) + 1;
};

UniqueFd control_socket() {
  return UniqueFd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
}

std::vector<std::string> addresses_after(std::string_view prefix) {
  const std::string start = fmt::format(" @{}", prefix);
  std::set<std::string> addresses;
  // A table that changes while it is read may skip a row, so it is read twice.
  for (int readings = 0; readings < 2; ++readings) {
    std::ifstream table("/proc/self/net/unix");
    for (std::string row; std::getline(table, row);) {
      if (const size_t at = row.find(start); at != std::string::npos)
        addresses.insert(row.substr(at + start.size()));
    }
  }
  addresses.erase(own_control_address());
  return {addresses.begin(), addresses.end()};
}

}  // namespace

UniqueFd listen_for_commands() {
  const AbstractName name(kControlPrefix, own_control_address());
  UniqueFd fd = control_socket();
  if (!fd || bind(fd.get(), name.get(), name.size) != 0 || listen(fd.get(), SOMAXCONN) != 0)
    fail_system(errno, "cannot listen for commands");
  return fd;
}

// If someone else has taken the name, it advertises the image just as well.
UniqueFd advertise_image(const FileId& image) {
  const AbstractName name(image_prefix_of(image), own_control_address());
  UniqueFd fd = control_socket();
  std::ignore = bind(fd.get(), name.get(), name.size);
  return fd;
}

std::vector<std::string> control_addresses() { return addresses_after(kControlPrefix); }

std::vector<std::string> control_addresses_of(pid_t server) {
  std::vector<std::string> addresses = control_addresses();
  std::erase_if(addresses, [&](const std::string& address) {
    return !address.starts_with(fmt::format("{}-", server));
  });
  return addresses;
}

std::vector<std::string> control_addresses_for(const FileId& image) {
  return addresses_after(image_prefix_of(image));
}

UniqueFd connect_to_server(const std::string& address) {
  const AbstractName name(kControlPrefix, address);
  UniqueFd fd = control_socket();
  if (connect(fd.get(), name.get(), name.size) != 0 || fcntl(fd.get(), F_SETFL, 0) != 0) return {};
  return fd;
}

ucred credentials_of_peer(int socket) {
  ucred peer{.pid = 0, .uid = static_cast<uid_t>(-1), .gid = static_cast<gid_t>(-1)};
  socklen_t size = sizeof peer;
  getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size);
  return peer;
}

}  // namespace diskport
