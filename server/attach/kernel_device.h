// Controls the Linux kernel's NBD client. These functions may block.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "io/base/bytes.h"
#include "io/base/unique_fd.h"

namespace diskport {

// The two ends of a connection between this process and the kernel.
struct SocketPair {
  static SocketPair make();

  UniqueFd server;
  UniqueFd kernel;
};

// Sockets on which the NBD handshake is complete, and the device to make of them. The kernel does
// not negotiate by itself.
struct NegotiatedSockets {
  // When a request times out, the kernel drops the connection. A slow disk must not cause that.
  static constexpr uint64_t kTimeoutSeconds = 24 * 3600;

  // Negotiates as a client, and adds the socket.
  void add(UniqueFd socket, const std::string& export_name);

  std::vector<UniqueFd> sockets;
  uint64_t size = 0;
  uint16_t flags = 0;
  uint64_t sector_size = kSectorSize;
  std::string backend;  // If the kernel can, it shows this in /sys/block/nbdN/backend.
};

// Loads the nbd module if necessary. Fails if this process cannot use it, and says what to change.
void require_kernel_client();

// Keeps this process from waiting for memory that only its own writes can free.
// REQUIRES: no other thread has been started.
void become_io_flusher();

// One server's use of an NBD device. Devices are reused, so it takes both the device's index and
// the ID of the process that has connected it to identify it.
struct Attachment {
  // Returns the device's current attachment. Its `process` is empty if there is none.
  static Attachment of(unsigned index);

  std::filesystem::path device() const;
  bool is_current() const { return !process.empty() && of(index).process == process; }
  bool is_read_only() const;
  bool operator==(const Attachment&) const = default;

  unsigned index = 0;
  std::string process;  // in the host's PID namespace
};

// Fails if something is attached to the device.
void require_free_device(unsigned index);

// Hands the sockets to the kernel, for the device with this index or else for any free one, and
// provides the device's node.
Attachment connect_device(const NegotiatedSockets& negotiated,
                          std::optional<unsigned> index = std::nullopt);
// Gives the device another size. It does nothing unless the attachment is current.
void resize_device(const Attachment& attachment, uint64_t size);
// Disconnects the device, so that the requests in flight and all later ones fail. It does nothing
// unless the attachment is current. It blocks while one of the sockets is full.
void disconnect_device(const Attachment& attachment);
// Has the kernel disconnect the device when its last user closes it, if the kernel can be told so.
// `backend` is the one that it was connected with.
void disconnect_on_close(const Attachment& attachment, const std::string& backend);
// Waits a moment for a disconnected device to become free, and returns whether it has. The kernel
// frees it at its last close, and udev may have it open.
bool wait_until_free(const Attachment& attachment);

// Makes sure that a device or a partition has its node, even in a /dev that nothing keeps up to
// date, as in a container. Fails if this process may not use the node.
void provide_node(const std::filesystem::path& device);
// Opens and closes the device, because the kernel updates its partitions only at the next open.
void refresh_partitions(const std::string& device);

}  // namespace diskport
