#pragma once

#include "io/file/location.h"
#include "io/remote/rbd_name.h"
#include "io/remote/remote_options.h"

namespace diskport {

// Returns the location of an RbdName, as a block device.
LocationPtr locate_rbd(RbdName name, const RemoteOptions& options, NamedBy named_by);

}  // namespace diskport
