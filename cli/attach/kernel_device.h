// The Linux kernel's NBD client, through netlink. These may block.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport {

// Sockets on which negotiation is over, and what it has settled.
struct NegotiatedSockets {
  std::vector<UniqueFd> sockets;
  uint64_t size = 0;
  uint16_t flags = 0;

  // Negotiates as a client, and adds the socket.
  void add(UniqueFd socket, const std::string& export_name);
};

// Loads the nbd module if need be. Fails with ENODEV if there is none, and with EPERM unless root.
void require_kernel_client();

// One use of a device, which others may have before and after it.
struct Attachment {
  // What is attached to that device now. `process` is empty if nothing is.
  static Attachment of(unsigned index);

  std::filesystem::path device() const;
  bool is_current() const { return !process.empty() && of(index).process == process; }
  bool is_read_only() const;

  unsigned index = 0;
  std::string process;  // the ID of the one that connected it, in the host's PID namespace
};

// The kernel picks a free device.
Attachment connect_device(const NegotiatedSockets& negotiated);
// Fails the requests in flight and all later ones. It does nothing unless the attachment is
// current, and it waits while a socket is full.
void disconnect_device(const Attachment& attachment);

// The kernel reads or drops a device's partitions only when it is next opened.
void refresh_partitions(const std::string& device);

}  // namespace diskport
