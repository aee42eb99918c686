#pragma once

#include "server/config/config.h"

namespace diskport {

// Reads a configuration file in TOML, and checks that the TLS credentials it names can be loaded.
// An error in it is reported with the file, the line and the key. Relative paths are resolved
// against the file's directory. May block.
Config read_config_file(const std::filesystem::path& path);

}  // namespace diskport
