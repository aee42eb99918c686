#pragma once

#include <map>
#include <string>
#include <string_view>

namespace diskport {

// The parts of "rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT][:KEY=VALUE]...", which is also how QEMU and
// Proxmox name an image. A backslash makes the next character an ordinary one.
struct RbdName {
  static RbdName parse(std::string_view text);

  // Returns "POOL[/NAMESPACE]/IMAGE", as the rbd command takes it.
  std::string image_spec() const;
  // Returns the name without its options.
  std::string text() const;

  std::string pool;
  std::string pool_namespace;
  std::string image;
  std::string snapshot;
  // "id" is the Ceph user, and "conf" the configuration file. The others are settings of Ceph.
  std::map<std::string, std::string> options;
};

}  // namespace diskport
