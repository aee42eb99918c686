#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"

namespace diskport {

// Returns the location of an NBD URI, as a block device.
LocationPtr locate_nbd(const std::string& uri, const RemoteOptions& options, NamedBy named_by);

}  // namespace diskport
