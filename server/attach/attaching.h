#pragma once

#include <functional>

#include "formats/volumes/volume.h"
#include "server/config/option_spec.h"

namespace diskport {

struct AttachRequest {
  Config settings;              // It has no exports.
  ExportConfigBuilder builder;  // It has the path.
  std::string part;
  std::string source;               // The canonical name of the path.
  std::optional<unsigned> index{};  // Without one, a free device is taken.
  std::optional<uint64_t> sector_size{};
  bool keeps_stderr = false;
  // Runs in the server once the device exists, and returns a text about what is on it.
  std::function<std::string(const VolumeTree&, const std::string& device, bool is_writable)>
      describe{};
  // Runs in the parent process with that text, once the device and its partitions can be used.
  std::function<void(const std::string& device, const std::string& text)> announce{};
};

// Forks, and serves the disk to the kernel's NBD device until that is detached. It returns the exit
// code, and only in the child.
// REQUIRES: no other thread has been started.
int serve_attached(AttachRequest request);

}  // namespace diskport
