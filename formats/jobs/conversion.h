#pragma once

#include "formats/jobs/source.h"

namespace diskport {

struct Conversion {
  StorageName source;  // "-" is standard input.
  OpenOptions open;
  std::string part;  // Empty for the main disk, or for all parts if the target is a directory.
  VolumeChoice volume;

  // A file, a block device, a directory, or "-" for standard output. A directory need not exist if
  // the name ends in a slash.
  StorageName target;
  // In place of `part` and `target`, these give several parts a file or a device each.
  std::vector<std::pair<std::string, StorageName>> mapping;
  // If this is null, a file's suffix decides, and otherwise it is raw.
  const Driver* format = nullptr;
  CreateOptions create_options;
  CacheMode cache = CacheMode::kNone;
  bool overwrite = false;
  bool compresses = false;
  uint64_t rate = 0;  // See Copying.
};

struct ConversionResult {
  struct Output {
    std::string part;
    std::string path;
    std::string format;  // Empty for a part that is no disk.
    uint64_t size = 0;
  };

  std::vector<Output> outputs;
  // What the source has and the copies lack.
  ImageExtras extras_left;
  bool has_left_encryption = false;
};

// Copies parts of the source into new images, and shows its progress. No file appears until all of
// them are complete, verified and durable. May block.
Task<ConversionResult> convert(const Conversion& conversion);

}  // namespace diskport
