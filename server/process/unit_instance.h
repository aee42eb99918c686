#pragma once

#include <filesystem>
#include <string>

namespace diskport {

// An instance of diskport@.service, whose name is the escaped path of its image. The name is
// decoded here, because systemd would expand any dollar sign in the path on a command line.
class UnitInstance {
 public:
  // Fails if `name` is not what `systemd-escape --path` prints.
  explicit UnitInstance(const std::string& name);
  UnitInstance(const UnitInstance&) = delete;
  UnitInstance& operator=(const UnitInstance&) = delete;
  ~UnitInstance();

  const std::string& image() const { return image_; }
  // This is NAME.sock in the runtime directory or, if that is too long for a socket, a hash of the
  // name.
  const std::filesystem::path& socket() const { return socket_; }
  // Makes NAME.sock a symbolic link to the socket if they differ, for as long as this object
  // exists.
  void link_socket();

 private:
  std::string image_;
  std::filesystem::path usual_socket_;
  std::filesystem::path socket_;
  bool has_link_ = false;
};

}  // namespace diskport
