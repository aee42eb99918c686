#pragma once

#include <string>
#include <vector>

#include "io/base/bytes.h"

namespace diskport {

// What libmagic, the library of file(1), takes some bytes for.
struct FileType {
  // `start` is the start of a file. Fails if libmagic cannot be loaded. Thread-safe.
  static FileType of(ConstBytes start);

  std::string media_type;             // It is "application/octet-stream" if nothing is known.
  std::string description;            // Such as "7-zip archive data".
  std::vector<std::string> suffixes;  // Those that are usual for such a file, each with its dot.
};

}  // namespace diskport
