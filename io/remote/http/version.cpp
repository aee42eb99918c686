#include "io/remote/http/version.h"

#include <charconv>

#include "io/crypto/digest.h"
#include "io/file/file.h"

namespace diskport {
namespace {

// Removes a decimal number and then `separator` from the front of the text.
std::optional<uint64_t> take_size(std::string_view& text, std::string_view separator) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  text.remove_prefix(end - text.begin());
  if (error != std::errc() || number >= File::kUnknownSize || !text.starts_with(separator))
    return std::nullopt;
  text.remove_prefix(separator.size());
  return number;
}

}  // namespace

std::optional<ContentRange> ContentRange::parse(std::string_view text) {
  constexpr std::string_view kUnit = "bytes ";
  if (!text.starts_with(kUnit)) return std::nullopt;
  text.remove_prefix(kUnit.size());
  const std::optional<uint64_t> first = take_size(text, "-");
  const std::optional<uint64_t> last = take_size(text, "/");
  const std::optional<uint64_t> size = take_size(text, "");
  if (!first || !last || !size || !text.empty() || *first > *last || *last >= *size)
    return std::nullopt;
  return ContentRange{{HostOffset(*first), *last - *first + 1}, *size};
}

HttpVersion HttpVersion::of(const HttpReply& reply) {
  HttpVersion version;
  // Copies of one file may have different dates, so the date counts only without a strong ETag. A
  // weak one alone may stay the same when the bytes change.
  const std::string etag = reply.header("etag");
  const std::string date = reply.header("last-modified");
  const bool is_strong = !etag.empty() && !etag.starts_with("W/");
  if (is_strong || !date.empty()) version.validator = is_strong ? etag : etag + date;
  if (reply.is_partial()) {
    if (const auto part = ContentRange::parse(reply.header("content-range")))
      version.size = part->file_size;
  } else {
    const std::string header = reply.header("content-length");
    std::string_view length = header;
    version.size = take_size(length, "");
  }
  return version;
}

uint64_t HttpVersion::fingerprint() const { return fingerprint_of(as_bytes(validator)); }

}  // namespace diskport
