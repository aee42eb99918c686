#pragma once

#include <sys/stat.h>

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "io/base/heritage.h"
#include "io/base/unique_fd.h"

namespace diskport {

// Where to listen: a Unix socket if `path` is set, and otherwise TCP.
struct ListenAddress {
  std::filesystem::path path;
  std::string host;   // empty for loopback, both IPv4 and IPv6
  uint16_t port = 0;  // 0 for any free port

  bool operator==(const ListenAddress&) const = default;
};

// A non-blocking listening socket. If it created a socket file, its destructor removes that.
class Listener {
 public:
  // Returns a listener for each address that the host name resolves to, or one for a Unix socket.
  static std::vector<std::unique_ptr<Listener>> open(const ListenAddress& address);
  // Fails if open() would fail now, as far as that can be told without letting a client connect.
  static void require_available(const ListenAddress& address);
  // Takes over a socket that is listening already.
  explicit Listener(UniqueFd fd);
  explicit Listener(Heirloom heirloom);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  int fd() const { return fd_.get(); }
  Heirloom heirloom() const;
  // Returns whether only this machine can connect.
  bool is_local() const { return is_local_; }
  // A private listener is one on loopback that the user has not asked for by its address. Only root
  // and the server's user get in there, unless an access rule or TLS lets others in.
  bool is_private() const { return is_private_; }
  void make_private_if_loopback() { is_private_ = is_local_ && !address_.host.empty(); }
  // Returns an NBD URI that reaches an export through this socket.
  std::string uri(std::string_view export_name, bool with_tls) const;
  // Changes the owner of the socket file, if this listener created one, so that the process can
  // still remove it after becoming that user.
  void give_to(uid_t user, gid_t group) const;
  const ListenAddress& address() const { return address_; }

 private:
  static std::unique_ptr<Listener> open_unix(const std::filesystem::path& path);

  UniqueFd fd_;
  ListenAddress address_;
  std::string abstract_name_;  // with its leading NUL, for a Unix socket that has no file
  std::string zone_;           // the interface of a link-local IPv6 address
  bool is_local_ = true;
  bool is_private_ = false;
  struct stat own_file_{};  // the socket file that it created; st_ino is 0 if there is none
};

}  // namespace diskport
