#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"
#include "io/remote/url.h"

namespace diskport {

// Returns the location of an http:// or https:// URL.
LocationPtr locate_http(Url url, const RemoteOptions& options, NamedBy named_by);

}  // namespace diskport
