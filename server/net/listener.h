#pragma once

#include <sys/stat.h>

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport {

// Where to listen: a Unix socket if `path` is set, and otherwise TCP.
struct ListenAddress {
  std::filesystem::path path;
  std::string host;   // empty for loopback, both IPv4 and IPv6
  uint16_t port = 0;  // 0 for any that is free

  bool operator==(const ListenAddress&) const = default;
};

// A non-blocking listening socket. One that made a file removes it again.
class Listener {
 public:
  // One for each address that the host name stands for.
  static std::vector<std::unique_ptr<Listener>> open(const ListenAddress& address);
  // Takes over a socket that is listening already.
  explicit Listener(UniqueFd fd);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  int fd() const { return fd_.get(); }
  // Whether only this machine can connect.
  bool is_local() const { return is_local_; }
  // An NBD URI that reaches an export through this socket.
  std::string uri(std::string_view export_name, bool with_tls) const;
  // Hands over the socket's file, if it made one, so that this user can remove it.
  void give_to(uid_t user, gid_t group) const;
  const ListenAddress& address() const { return address_; }

 private:
  static std::unique_ptr<Listener> open_unix(const std::filesystem::path& path);

  UniqueFd fd_;
  ListenAddress address_;
  std::string abstract_name_;  // with its leading NUL, for a Unix socket that has no file
  std::string zone_;
  bool is_local_ = true;
  struct stat own_file_{};  // st_ino is 0 if there is none
};

}  // namespace diskport
