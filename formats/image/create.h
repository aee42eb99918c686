// Making an image. May block.
#pragma once

#include "formats/image/probe.h"

namespace diskport {

struct NewImage {
  std::filesystem::path path;
  std::optional<uint64_t> size;  // that of the backing file, if not given
  CreateOptions create_options;
  bool overwrite = false;
};

// `options.format` is the new image's. The image appears whole or not at all. Returns its size.
Task<uint64_t> create_image(NewImage image, const OpenOptions& options);

}  // namespace diskport
