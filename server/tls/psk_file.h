#pragma once

#include <filesystem>
#include <map>

#include "io/crypto/secret.h"

namespace diskport {

// Returns the pre-shared keys by user name. The file has psktool's format: one line of USER:HEXKEY
// for each user. Fails if it is malformed or has no key. May block.
std::map<std::string, Secret> read_psk_file(const std::filesystem::path& path);

}  // namespace diskport
