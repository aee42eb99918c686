#pragma once

#include "formats/image/open_options.h"

namespace diskport {

struct FoundImage {
  StorageName path;  // For a snapshot in a datastore, this is its manifest.
  std::string name;  // It is relative to the directory.
  bool is_plain_raw = false;
  // In seconds since 1970: when the backup was made, or else when a local file was last changed.
  std::optional<int64_t> time{};
};

// Returns the images and archives at any depth below a directory, by name. They include files that
// look like one and cannot be opened. May block.
Task<std::vector<FoundImage>> images_in(StorageName directory, OpenOptions options);

}  // namespace diskport
