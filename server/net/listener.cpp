#include "server/net/listener.h"

#include <fcntl.h>
#include <net/if.h>
#include <netdb.h>
#include <sys/un.h>

#include <array>
#include <climits>
#include <cstring>

#include <sstream>
#include "io/base/access_advice.h"
#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/net/ip_address.h"
#include "server/program/succession.h"

namespace diskport {
namespace {

UniqueFd new_socket(int family) {
  return UniqueFd(socket(family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
}

// A socket file that refuses connections was left by a server that was killed.
void remove_if_stale(const sockaddr_un& address) {
  struct stat status{};
  if (lstat(address.sun_path, &status) != 0) return;
  if (!S_ISSOCK(status.st_mode)) {
    fail(EEXIST, "{}: it exists and is not a socket; choose another path", address.sun_path);
  }
  const UniqueFd client = new_socket(AF_UNIX);
  if (connect(client.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 ||
      errno == EAGAIN) {
    fail(EADDRINUSE, "{}: the socket is in use by another server; stop it, or choose another path",
         address.sun_path);
  }
  if (errno == ECONNREFUSED) unlink(address.sun_path);
}

enum class Purpose : uint8_t { kListen, kTryAddress };

// Returns a bound socket, or an empty descriptor with errno set.
UniqueFd listen_on(const addrinfo& found, uint16_t port, bool v6_only, Purpose purpose) {
  sockaddr_in6 address{};  // large enough for either family, and the port is at the same place
  std::memcpy(&address, found.ai_addr, found.ai_addrlen);
  address.sin6_port = htons(port);
  UniqueFd fd = new_socket(found.ai_family);
  if (!fd) return fd;
  const int yes = 1;
  const int only = v6_only ? 1 : 0;
  setsockopt(fd.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
  if (found.ai_family == AF_INET6)
    setsockopt(fd.get(), IPPROTO_IPV6, IPV6_V6ONLY, &only, sizeof only);
  if (bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), found.ai_addrlen) != 0 ||
      (purpose == Purpose::kListen && listen(fd.get(), SOMAXCONN) != 0)) {
    return {};
  }
  return fd;
}

// Listens on the same port at every candidate address, skipping those that this machine does not
// have. If `listeners` is left empty, returns the errno value of the failure.
int listen_on_all(const std::vector<const addrinfo*>& candidates, uint16_t port, Purpose purpose,
                  std::vector<std::unique_ptr<Listener>>& listeners) {
  int error = 0;
  for (const addrinfo* candidate : candidates) {
    UniqueFd fd = listen_on(*candidate, port, candidates.size() > 1, purpose);
    error = errno;
    if (fd) {
      port = listeners.emplace_back(std::make_unique<Listener>(std::move(fd)))->address().port;
    } else if (error != EAFNOSUPPORT && error != EADDRNOTAVAIL) {
      listeners.clear();
      break;
    }
  }
  return error;
}

// Returns the name of the interface that a link-local IPv6 address belongs to, or "".
std::string zone_of(const sockaddr_storage& address) {
  std::array<char, IF_NAMESIZE> name{};
  if (address.ss_family == AF_INET6) {
    if_indextoname(reinterpret_cast<const sockaddr_in6&>(address).sin6_scope_id, name.data());
  }
  return name.data();
}

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

std::vector<std::unique_ptr<Listener>> open_tcp(const ListenAddress& address, Purpose purpose) {
  std::vector<std::unique_ptr<Listener>> listeners;
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* first = nullptr;
  const char* host = address.host.empty() ? nullptr : address.host.c_str();
  if (const int error = getaddrinfo(host, "0", &hints, &first); error != 0) {
    fail(EINVAL, "cannot listen on \"{}\": {}; give an address of this machine", address.host,
         gai_strerror(error));
  }
  const CHandle<addrinfo, freeaddrinfo> found(first);
  std::vector<const addrinfo*> candidates;  // IPv4 first, as more clients can use its URI
  for (const addrinfo* next = first; next != nullptr; next = next->ai_next) {
    candidates.insert(next->ai_family == AF_INET ? candidates.begin() : candidates.end(), next);
  }
  constexpr int kFreePortTries = 10;
  int error = 0;
  // The port that the system picks for one address family may be taken in the other, so try again.
  for (int tries = address.port == 0 ? kFreePortTries : 1; tries > 0 && listeners.empty();
       --tries) {
    error = listen_on_all(candidates, address.port, purpose, listeners);
  }
  if (listeners.empty()) {
    fail(error, "cannot listen on {}: {}; choose another address or port",
         host_and_port(host != nullptr ? host : "localhost", address.port), errno_text(error));
  }
  return listeners;
}

// Returns the address for a socket file, having removed a stale one.
sockaddr_un claim_path(const std::filesystem::path& path) {
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  if (path.native().size() >= sizeof address.sun_path) {
    fail(ENAMETOOLONG, "{}: a socket's path has at most {} bytes; choose a shorter one",
         path.native(), sizeof address.sun_path - 1);
  }
  path.native().copy(address.sun_path, sizeof address.sun_path);
  remove_if_stale(address);
  return address;
}

[[noreturn]] void fail_to_listen_at(const std::filesystem::path& path, int error) {
  fail(error, "{}: cannot listen there: {}", path.native(),
       explain_access_error(std::filesystem::absolute(path).parent_path(), error, Intent::kWrite));
}

}  // namespace

std::vector<std::unique_ptr<Listener>> Listener::open(const ListenAddress& address) {
  if (address.path.empty()) return open_tcp(address, Purpose::kListen);
  std::vector<std::unique_ptr<Listener>> listeners;
  listeners.push_back(open_unix(address.path));
  return listeners;
}

void Listener::require_available(const ListenAddress& address) {
  if (address.path.empty()) {
    open_tcp(address, Purpose::kTryAddress);
    return;
  }
  claim_path(address.path);
  if (eaccess(std::filesystem::absolute(address.path).parent_path().c_str(), W_OK | X_OK) != 0)
    fail_to_listen_at(address.path, errno);
}

std::unique_ptr<Listener> Listener::open_unix(const std::filesystem::path& path) {
  const sockaddr_un address = claim_path(path);
  UniqueFd fd = new_socket(AF_UNIX);
  if (!fd || bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      listen(fd.get(), SOMAXCONN) != 0) {
    fail_to_listen_at(path, errno);
  }
  auto listener = std::make_unique<Listener>(std::move(fd));
  lstat(path.c_str(), &listener->own_file_);
  return listener;
}

Listener::Listener(UniqueFd fd) : fd_(std::move(fd)) {
  sockaddr_storage bound{};
  socklen_t size = sizeof bound;
  if (getsockname(fd_.get(), reinterpret_cast<sockaddr*>(&bound), &size) != 0 ||
      fcntl(fd_.get(), F_SETFL, O_NONBLOCK) != 0) {
    fail_system(errno, "descriptor {} is no socket to listen on", fd_.get());
  }
  if (const std::optional<IpAddress> ip = IpAddress::of(bound)) {
    address_.host = ip->is_wildcard() ? host_name() : ip->text();
    address_.port = port_of(bound);
    zone_ = zone_of(bound);
    is_local_ = ip->is_loopback();
  } else if (const char* path = reinterpret_cast<const sockaddr_un&>(bound).sun_path;
             *path != '\0') {
    address_.path = std::filesystem::absolute(path);
  } else if (size > offsetof(sockaddr_un, sun_path)) {
    abstract_name_.assign(path, size - offsetof(sockaddr_un, sun_path));
  }
}

Listener::Listener(Heirloom heirloom) : Listener(std::move(heirloom.fd)) {
  std::istringstream facts(heirloom.text);
  facts >> is_private_ >> own_file_.st_dev >> own_file_.st_ino >> address_.path;
}

Heirloom Listener::heirloom() const {
  std::ostringstream facts;
  facts << is_private_ << ' ' << own_file_.st_dev << ' ' << own_file_.st_ino << ' '
        << address_.path;
  return Heirloom::of(fd_.get(), facts.str());
}

Listener::~Listener() {
  // The program before this one gets the socket back.
  if (is_inheriting()) return;
  // Another server may have put its own socket there since.
  struct stat now{};
  if (own_file_.st_ino != 0 && lstat(address_.path.c_str(), &now) == 0 &&
      now.st_ino == own_file_.st_ino && now.st_dev == own_file_.st_dev) {
    if (unlink(address_.path.c_str()) == 0) return;
    log::warning("{}: cannot remove the socket ({}); the next start replaces it",
                 address_.path.native(), errno_text(errno));
  }
}

void Listener::give_to(uid_t user, gid_t group) const {
  if (own_file_.st_ino != 0 && lchown(address_.path.c_str(), user, group) != 0) {
    fail_system(errno, "{}: cannot hand it to the user", address_.path.native());
  }
}

std::string Listener::uri(std::string_view export_name, bool with_tls) const {
  const std::string_view scheme = with_tls ? "nbds" : "nbd";
  if (address_.host.empty()) {
    return fmt::format(
        "{}+unix:///{}?socket={}", scheme, percent_encoded(export_name),
        percent_encoded(address_.path.empty() ? abstract_name_ : address_.path.native()));
  }
  return fmt::format(
      "{}://{}/{}", scheme,
      host_and_port(address_.host + (zone_.empty() ? "" : "%25" + percent_encoded(zone_)),
                    address_.port),
      percent_encoded(export_name));
}

}  // namespace diskport
