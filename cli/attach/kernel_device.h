// Controls the Linux kernel's NBD client through netlink. These functions may block.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport {

// Sockets on which the NBD handshake is complete, and the export's size and flags. The kernel does
// not negotiate by itself.
struct NegotiatedSockets {
  std::vector<UniqueFd> sockets;
  uint64_t size = 0;
  uint16_t flags = 0;

  // Negotiates as a client, and adds the socket.
  void add(UniqueFd socket, const std::string& export_name);
};

// Loads the nbd module if necessary. Fails with EPERM unless the process is root, and with ENODEV
// if there is no such module.
void require_kernel_client();

// One server's use of an NBD device. Devices are reused, so it takes both the device's index and
// the server's process ID to identify it.
struct Attachment {
  // Returns the device's current attachment. Its `process` is empty if there is none.
  static Attachment of(unsigned index);

  std::filesystem::path device() const;
  bool is_current() const { return !process.empty() && of(index).process == process; }
  bool is_read_only() const;

  unsigned index = 0;
  std::string process;  // the server's process ID, in the host's PID namespace
};

// Hands the sockets to the kernel, which picks a free device.
Attachment connect_device(const NegotiatedSockets& negotiated);
// Disconnects the device, so that the requests in flight and all later ones fail. It does nothing
// unless the attachment is current. It blocks while one of the sockets is full.
void disconnect_device(const Attachment& attachment);

// Opens and closes the device, because the kernel updates its partitions only at the next open.
void refresh_partitions(const std::string& device);

}  // namespace diskport
