// How each Remedy is worded for the user.
#pragma once

#include "io/base/remedy.h"

namespace diskport {

// Words a remedy for a user whose options come from the command line.
std::string_view remedy_as_flag(Remedy remedy);
// Words a remedy for a user whose options come from a configuration file.
std::string_view remedy_as_key(Remedy remedy);

}  // namespace diskport
