// Making, growing and checking files that nobody is serving. All of these may block.
#pragma once

#include "formats/layers.h"

namespace diskport {

struct NewImage {
  std::filesystem::path path;
  std::optional<uint64_t> size;  // that of the backing file, if not given
  Blueprint blueprint;
  bool overwrite = false;
};

// `options.format` is the new image's. The image appears whole or not at all. Yields its size.
Task<uint64_t> create_image(NewImage image, const OpenOptions& options);

// `size` is added to the present size if `is_relative`. Yields the new size.
Task<uint64_t> grow_image(const FileLocation& location, uint64_t size, bool is_relative,
                          OpenOptions options);

// The top layer, open for writing. Fails if it is compressed or an archive.
Task<Layer> open_for_change(const FileLocation& location, OpenOptions options);

struct CheckReport {
  struct Part {
    std::string name;
    uint64_t size = 0;
    uint64_t lost_bytes = 0;
  };

  std::string_view format;
  Findings findings;
  std::vector<Part> parts;  // of an archive
};

// Checks the file itself, not its backing files. An archive or a compressed file is read through.
Task<CheckReport> check_file(const FileLocation& location, bool repair, OpenOptions options);

}  // namespace diskport
