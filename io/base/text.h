// Formats untrusted names, and sizes, for people to read.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "io/base/bytes.h"

namespace diskport {

inline constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";

// Returns valid UTF-8 that is safe to show on a terminal. Control characters, direction overrides
// and stray bytes (those that are not valid UTF-8) are written as \xNN.
std::string printable(std::string_view text);

// Like printable(), but only stray bytes are escaped.
std::string valid_utf8(std::string_view text);

// Undoes valid_utf8(): each \xNN from 0x80 on becomes that byte.
std::string with_stray_bytes(std::string_view text);

// Encodes text for a URI. Everything but unreserved characters and '/' is written as %NN.
std::string percent_encoded(std::string_view text);
// Turns each %NN into its byte. A percent sign without two hexadecimal digits stays as it is.
std::string percent_decoded(std::string_view text);

// Returns what may be quoted of text that could not be parsed. If it has a URL, there is no telling
// where a password or a signature ends, so all that could belong to one is left out.
std::string safe_to_quote(std::string_view text);

// Changes only ASCII letters.
std::string lower_case(std::string_view text);
// Removes the white space at both ends.
std::string_view trimmed(std::string_view text);

// Turns an untrusted name into one component of a path. Slashes, percent signs, control characters
// and a leading dot are written as %NN, so different names stay different.
std::string file_name_for(std::string_view name);

// Like printable(), but also quotes the text if a shell would not take it as one plain word.
std::string shell_word(std::string_view text);

// Returns the text in a field that is padded with NULs.
inline std::string_view up_to_nul(std::string_view field) {
  return field.substr(0, field.find('\0'));
}

std::string hex_of(ConstBytes bytes);

// Returns a UUID in its usual form with hyphens.
// REQUIRES: `uuid` has 16 bytes.
std::string uuid_text(ConstBytes uuid);

// Returns text such as "512 B" or "1.5 GiB".
std::string human_size(uint64_t bytes);
// Returns text such as "512 bytes" or "1.5 KiB (1536 bytes)".
std::string size_text(uint64_t bytes);

// Returns the content of a text file without its byte-order mark. Fails if it contains a NUL, as
// UTF-16 and UTF-32 do.
std::string_view plain_text(std::string_view content, const std::string& file_name);

}  // namespace diskport
