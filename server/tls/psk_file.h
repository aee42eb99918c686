#pragma once

#include <filesystem>
#include <map>

#include "io/crypto/secret.h"

namespace diskport {

// psktool's format: a line of USER:HEXKEY for each user.
std::map<std::string, Secret> read_psk_file(const std::filesystem::path& path);

}  // namespace diskport
