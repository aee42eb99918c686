#pragma once

#include <string>

namespace diskport {

// Returns the value of a variable, or "" if it is not set.
std::string environment_variable(const char* name);

// Returns $HOME, or else the directory that the user's account names. May block.
std::string home_directory();

}  // namespace diskport
