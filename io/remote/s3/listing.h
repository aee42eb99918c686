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

// Returns a field of an error reply, such as its "Code", or "" if there is none.
std::string s3_error_field(std::string_view document, const std::string& name);

}  // namespace diskport
