// Untrusted names and sizes, made fit for people to read.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace diskport {

// Valid UTF-8 in which control characters, direction overrides and stray bytes stand as \xNN.
std::string printable(std::string_view text);

// Valid UTF-8 in which only stray bytes stand as \xNN.
std::string valid_utf8(std::string_view text);

// For URIs: everything but unreserved characters and '/' stands as %NN.
std::string percent_encoded(std::string_view text);

// "512 B", "1.5 GiB".
std::string human_size(uint64_t bytes);

}  // namespace diskport
