#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>

namespace diskport {

// How the file system or block device of a descriptor behaves. docs/internals.md has the reasons.
struct StorageTraits {
  // This may block. `name` is for the error message.
  static StorageTraits of(int fd, const std::string& name);

  dev_t id = 0;  // of the file system, or of the device itself
  bool is_device = false;
  bool is_in_memory = false;
  // The kernel needs no server or FUSE process for it, so a call that is told not to wait returns
  // at once.
  bool is_local = false;
  // SEEK_HOLE takes account of writes that have not reached the storage yet.
  bool has_reliable_holes = false;
  // This is false for a device without a WRITE ZEROES command, where the kernel would write zeros.
  bool can_zero = true;
  // This is false if clearing a range can change the bytes beside it in a reply that was spliced.
  bool can_splice = true;
  // Ranges are zeroed and discarded in multiples of this.
  uint64_t clearing_unit = 1;
};

}  // namespace diskport
