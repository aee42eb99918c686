// Finding the files of a backing chain, and their formats.
#pragma once

#include "formats/format.h"
#include "formats/named_files.h"
#include "io/file_location.h"

namespace diskport {

inline constexpr size_t kMaxChainDepth = 1000;

struct OpenOptions {
  std::string format;  // of the top file; empty to recognise it by content
  FileOptions file;    // `writable` is a wish: a format that is read-only overrides it
  PathPolicy paths;

  bool operator==(const OpenOptions&) const = default;
};

// One file of a chain, of which only the headers have been read.
struct Layer {
  std::filesystem::path path;
  struct stat status{};
  std::shared_ptr<File> file;
  const Format* format = nullptr;
  bool was_probed = false;
  bool writable = false;
  Outline outline;
};

// Reads only the headers of the file at `location`. May block.
Task<Layer> find_top_layer(const FileLocation& location, const OpenOptions& options);

// Appends the file at `location` and then its backing files, so that after a failure `layers` holds
// those that were found. May block.
Task<> find_layers(const FileLocation& location, const OpenOptions& options,
                   std::vector<Layer>& layers);

}  // namespace diskport
