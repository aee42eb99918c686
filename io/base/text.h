// Untrusted names and sizes, made fit for people to read.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "io/base/bytes.h"

namespace diskport {

inline constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";

// Valid UTF-8 in which control characters, direction overrides and stray bytes stand as \xNN.
std::string printable(std::string_view text);

// Valid UTF-8 in which only stray bytes stand as \xNN.
std::string valid_utf8(std::string_view text);

// Undoes valid_utf8(): each \xNN from 0x80 on becomes that byte.
std::string with_stray_bytes(std::string_view text);

// For URIs: everything but unreserved characters and '/' stands as %NN.
std::string percent_encoded(std::string_view text);

// Printable, and quoted if a shell would not take it as one plain word.
std::string shell_word(std::string_view text);

// The text in a field that is padded with NULs.
inline std::string_view up_to_nul(std::string_view field) {
  return field.substr(0, field.find('\0'));
}

std::string hex_of(ConstBytes bytes);

// Of 16 bytes.
std::string uuid_text(ConstBytes uuid);

// "512 B", "1.5 GiB".
std::string human_size(uint64_t bytes);
// "512 bytes", "1.5 KiB (1536 bytes)".
std::string size_text(uint64_t bytes);

// The content of a text file without its byte-order mark. Fails if it is UTF-16 or UTF-32.
std::string_view plain_text(std::string_view content, const std::string& file_name);

}  // namespace diskport
