#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"

namespace diskport {

// Whether the URL is s3://BUCKET, or ends with a slash.
bool is_s3_prefix(std::string_view url);

// Returns the location of s3://BUCKET/KEY, or of a prefix as a directory. The key is taken as it
// is, without percent-decoding.
LocationPtr locate_s3(std::string_view url, const RemoteOptions& options, NamedBy named_by);

}  // namespace diskport
