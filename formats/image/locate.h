// From a name that the user gave to the storage that it stands for. These calls may block.
#pragma once

#include "io/file/location.h"

namespace diskport {

// Fails if there is nothing of that name.
LocationPtr locate(const std::string& name);

// Fails if there is nothing of that name, or it is a directory.
std::string canonical_name_of_file(const std::string& name);

// False also if there is nothing of that name.
bool names_directory(const std::string& name);

}  // namespace diskport
