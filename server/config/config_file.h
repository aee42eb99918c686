#pragma once

#include "server/config/config.h"

namespace diskport {

// What to do if the path of an export, or a directory that it allows, cannot be found.
enum class MissingPaths : uint8_t { kRefuse, kTolerate };

// Reads a configuration file in TOML, and checks that the TLS credentials it names can be loaded.
// An error in it is reported with the file, the line and the key. Relative paths are resolved
// against the file's directory. May block.
Config read_config_file(const std::filesystem::path& path, MissingPaths missing_paths);

}  // namespace diskport
