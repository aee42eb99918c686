// The Linux kernel's NBD client, through netlink. These may block.
#pragma once

#include <filesystem>
#include <vector>

#include "io/unique_fd.h"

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

// Yields the index of the free device that the kernel has picked.
unsigned connect_device(const NegotiatedSockets& negotiated);
// Writes out what the kernel has cached, flushes, and disconnects. Fails if the flush does.
void flush_and_disconnect_device(unsigned index);

std::filesystem::path device_path(unsigned index);

// The kernel reads or drops a device's partitions only when it is next opened.
void refresh_partitions(const std::string& device);

}  // namespace diskport
