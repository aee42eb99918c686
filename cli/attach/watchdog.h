#pragma once

#include "cli/attach/kernel_device.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A child process that disconnects the device when the server ends, even by a crash. Otherwise the
// kernel would leave requests waiting until their timeout, and not even SIGKILL could end the
// processes that wait for them.
class Watchdog {
 public:
  // Forks. `sockets` are those that the kernel is about to get.
  // REQUIRES: `sockets` is not empty.
  // REQUIRES: this is the main thread, and no other has been started.
  explicit Watchdog(const std::vector<UniqueFd>& sockets);

  // Tells the watchdog which device to disconnect. Until then it just exits with the server.
  void watch(const Attachment& attachment);

 private:
  UniqueFd to_child_;
};

}  // namespace diskport
