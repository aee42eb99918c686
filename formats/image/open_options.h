#pragma once

#include <filesystem>

#include "formats/driver/driver.h"
#include "formats/image/named_files.h"
#include "io/file/location.h"

namespace diskport {

struct IndexOptions {
  std::filesystem::path directory;  // empty for the default
  bool use_cache = true;
  bool must_be_stored = false;
};

struct OpenOptions {
  std::string format;  // of the top file; empty to recognise it by content
  FileOptions file;    // `writable` is a wish, which archives and compressed files do not grant
  PathPolicy paths;
  IndexOptions index;
  PassphraseOptions passphrases;
  OpenSelection selection;
  bool salvage = false;  // serve all that is left of a damaged file, and zeros for the rest
  bool temporary_overlay = false;  // writes go to a scratch file, whatever the format
};

}  // namespace diskport
