#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"

namespace diskport {

// Returns the location of an RbdName, as a block device.
LocationPtr locate_rbd(std::string_view name, const RemoteOptions& options, NamedBy named_by);

}  // namespace diskport
