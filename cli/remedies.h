// The words for each Remedy.
#pragma once

#include "io/base/remedy.h"

namespace diskport {

// For settings that come from the command line.
std::string_view remedy_as_flag(Remedy remedy);
// For settings that come from a configuration file.
std::string_view remedy_as_key(Remedy remedy);

}  // namespace diskport
