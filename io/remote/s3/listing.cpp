#include "io/remote/s3/listing.h"

#include <fmt/core.h>

#include <algorithm>
#include <boost/algorithm/string/replace.hpp>

#include "io/base/text.h"
#include "io/base/xml.h"

namespace diskport {
namespace {

// Ceph writes the control characters of a prefix or a continuation token as references, such as
// "&#x01;", which XML forbids. They pass through the parser as the 32 noncharacters from U+FDD0 on,
// which Unicode reserves for such internal use.
constexpr unsigned kControlCharacters = 32;
constexpr unsigned kFirstNoncharacter = 0xfdd0;

std::string with_control_characters_masked(std::string document) {
  for (unsigned code = 1; code < kControlCharacters && document.find("&#") != std::string::npos;
       ++code)
    boost::replace_all(document, fmt::format("&#x{:02x};", code),
                       fmt::format("&#x{:x};", kFirstNoncharacter + code));
  return document;
}

std::string with_control_characters(std::string text) {
  constexpr std::string_view kLeadBytes = "\xef\xb7";
  constexpr uint8_t kFirstLastByte = 0x90;
  for (size_t at = text.find(kLeadBytes); at != std::string::npos;
       at = text.find(kLeadBytes, at + 1)) {
    const unsigned code = static_cast<uint8_t>(text[at + kLeadBytes.size()]) - kFirstLastByte;
    if (code < kControlCharacters)
      text.replace(at, kLeadBytes.size() + 1, 1, static_cast<char>(code));
  }
  return text;
}

}  // namespace

std::optional<ListingPage> ListingPage::parse(std::string_view document) {
  ListingPage page;
  bool is_listing = false;
  bool is_encoded = false;
  const auto visit = [&](const XmlElement& element) {
    const auto& [path, text, attributes] = element;
    if (path == "/ListBucketResult") is_listing = true;
    if (path == "/ListBucketResult/Contents/Key" ||
        path == "/ListBucketResult/CommonPrefixes/Prefix")
      page.keys.push_back(with_control_characters(text));
    if (path == "/ListBucketResult/EncodingType") is_encoded = text == "url";
    if (path == "/ListBucketResult/IsTruncated") page.is_truncated = text == "true";
    if (path == "/ListBucketResult/NextContinuationToken")
      page.continuation_token = with_control_characters(text);
  };
  if (!visit_xml(with_control_characters_masked(std::string(document)), visit) || !is_listing)
    return std::nullopt;
  if (!is_encoded) return page;
  for (std::string& key : page.keys) {
    // AWS encodes keys as HTML forms do, with '+' for a space.
    std::ranges::replace(key, '+', ' ');
    key = percent_decoded(key);
  }
  return page;
}

std::string s3_error_field(std::string_view document, const std::string& name) {
  constexpr size_t kMaxLength = 64;
  std::string value;
  visit_xml(document, [&](const XmlElement& element) {
    if (element.path == "/Error/" + name) value = element.text.substr(0, kMaxLength);
  });
  return value;
}

}  // namespace diskport
