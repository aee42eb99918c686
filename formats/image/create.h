
#pragma once

#include "formats/image/probe.h"

namespace diskport {

struct NewImage {
  std::filesystem::path path;
  std::optional<uint64_t> size;  // If absent, the size of the backing file is used.
  CreateOptions create_options;
  bool overwrite = false;
};

// Creates an image, which appears whole or not at all, and returns its size. May block.
// REQUIRES: `options.format` names a format.
Task<uint64_t> create_image(NewImage image, const OpenOptions& options);

}  // namespace diskport
