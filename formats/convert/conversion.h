#pragma once

#include "formats/convert/source.h"

namespace diskport {

struct Conversion {
  StorageName source;  // "-" is standard input.
  OpenOptions open;
  std::string part;  // Empty for the main disk, or for all parts if the target is a directory.
  VolumeChoice volume;

  // A file, a block device, a directory, or "-" for standard output. A directory need not exist if
  // the name ends in a slash.
  StorageName target;
  const Driver* format =
      nullptr;  // If this is null, a file's suffix decides, and otherwise it is raw.
  CreateOptions create_options;
  CacheMode cache = CacheMode::kNone;
  bool overwrite = false;
};

// Copies parts of the source into new images, and shows its progress. No file appears until all of
// them are complete, verified and durable. May block.
Task<> convert(const Conversion& conversion);

}  // namespace diskport
