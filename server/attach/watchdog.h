#pragma once

#include "io/base/unique_fd.h"
#include "server/attach/kernel_device.h"

namespace diskport {

// A child process that disconnects devices when the server ends, even by a crash. Otherwise the
// kernel would leave requests waiting until their timeout, and not even SIGKILL could end the
// processes that wait for them.
class Watchdog {
 public:
  // Forks. `sockets` are those that the kernel is about to get. A server that never waits for its
  // own devices may leave them out, since its ends are sure to be closed when it dies.
  // REQUIRES: this is the main thread, and no other has been started.
  explicit Watchdog(const std::vector<UniqueFd>& sockets = {});

  // Adds a device to those that the watchdog will disconnect.
  void watch(const Attachment& attachment);

 private:
  UniqueFd to_child_;
};

}  // namespace diskport
