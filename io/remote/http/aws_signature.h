// Signs requests for S3 with AWS Signature Version 4. libcurl can do that too, but version 8.14
// refuses to unless it may remove "." and ".." from the path, and those are legal in a key.
#pragma once

#include <ctime>

#include "io/remote/http/message.h"

namespace diskport {

// Returns the header lines that authenticate a GET request at the given time.
// REQUIRES: the credentials are for AWS, and the URL is in canonical form: all but unreserved
// characters and the path's slashes are percent-encoded, and the query is sorted.
std::vector<std::string> aws_signature_headers(const HttpRequest& request, std::time_t now);

}  // namespace diskport
