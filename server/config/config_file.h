#pragma once

#include "server/config/config.h"

namespace diskport {

// Reads TOML. An error names the file, the line and the key. Relative paths start at the file's
// directory.
Config read_config_file(const std::filesystem::path& path);

}  // namespace diskport
