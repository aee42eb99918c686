// The kernel's two interfaces for setting up an NBD device.
#pragma once

#include <memory>

#include "server/attach/kernel_device.h"

namespace diskport {

// See the functions of the same purpose in kernel_device.h.
class ClientInterface {
 public:
  virtual ~ClientInterface() = default;

  virtual Attachment connect(const NegotiatedSockets& negotiated,
                             std::optional<unsigned> index) = 0;
  virtual void resize(const Attachment& attachment, uint64_t size) = 0;
  virtual void disconnect(const Attachment& attachment) = 0;
  virtual void disconnect_on_close(const Attachment& attachment, const std::string& backend) = 0;
};

// Returns null if the module is not loaded, or this is not the host's network namespace.
std::unique_ptr<ClientInterface> make_netlink_interface();

// The older interface works in any namespace, but only for the devices that exist already, and each
// needs a process that waits in the kernel for as long as it is connected.
std::unique_ptr<ClientInterface> make_ioctl_interface();

}  // namespace diskport
