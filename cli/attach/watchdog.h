#pragma once

#include "cli/attach/kernel_device.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A process that disconnects the device when this one ends, however it does. The kernel leaves the
// requests of a dead server waiting until their timeout, and not even SIGKILL ends those who wait.
class Watchdog {
 public:
  // Forks. `sockets` are those that the kernel is about to get.
  // REQUIRES: this is the main thread, and no other has been started.
  explicit Watchdog(const std::vector<UniqueFd>& sockets);

  void watch(const Attachment& attachment);

 private:
  UniqueFd to_child_;
};

}  // namespace diskport
