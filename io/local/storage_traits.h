#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>

namespace diskport {

// How the file system or block device behind a descriptor behaves. docs/storage.md has the reasons.
struct StorageTraits {
  // May block. `name` is for the error.
  static StorageTraits of(int fd, const std::string& name);

  dev_t id = 0;  // of the file system, or of the device itself
  bool is_device = false;
  bool is_in_memory = false;
  // The kernel serves it by itself, and returns at once from a call that is told not to wait.
  bool is_local = false;
  // SEEK_HOLE takes account of writes that have not reached the storage yet.
  bool has_reliable_holes = false;
  // False for a device without the WRITE ZEROES command, on which the kernel writes zeros out.
  bool can_zero = true;
  // Ranges are zeroed and discarded in multiples of this.
  uint64_t clearing_unit = 1;
};

}  // namespace diskport
