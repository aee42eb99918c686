#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"

namespace diskport {

// Returns the location of an http:// or https:// URL.
LocationPtr locate_http(std::string_view url, const RemoteOptions& options, NamedBy named_by);

}  // namespace diskport
