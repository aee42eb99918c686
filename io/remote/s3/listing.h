#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace diskport {

// One reply to ListObjectsV2.
struct ListingPage {
  // Returns nothing unless the document is such a reply.
  static std::optional<ListingPage> parse(std::string_view document);

  std::vector<std::string> keys;  // The common prefixes are among them.
  bool is_truncated = false;
  std::string continuation_token;
};

// Returns the code in an error reply, such as "NoSuchKey", or "" if there is none.
std::string s3_error_code(std::string_view document);

}  // namespace diskport
