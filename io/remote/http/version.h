// What the headers of a reply say about the file behind it.
#pragma once

#include "io/remote/http/message.h"

namespace diskport {

// The content of a Content-Range header.
struct ContentRange {
  // Returns nothing unless the text has the form "bytes FIRST-LAST/SIZE", with numbers that fit.
  static std::optional<ContentRange> parse(std::string_view text);

  HostRange range;
  uint64_t file_size = 0;
};

// Tells one content of a URL from another.
struct HttpVersion {
  static HttpVersion of(const HttpReply& reply);

  // Whether a replaced file would be noticed.
  bool has_validator() const { return !validator.empty(); }
  // Returns a hash of the validator.
  uint64_t fingerprint() const;
  bool operator==(const HttpVersion&) const = default;

  std::optional<uint64_t> size;
  std::string validator;  // This is made of the ETag and the date.
};

}  // namespace diskport
