// Builds NBD messages as strings, without the server's own structures and constants.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace diskport::test {

// Returns the bytes that pairs of hex digits stand for. Spaces are ignored.
inline std::string wire_hex(std::string digits) {
  std::erase(digits, ' ');
  std::string bytes;
  for (size_t at = 0; at < digits.size(); at += 2)
    bytes += static_cast<char>(std::stoi(digits.substr(at, 2), nullptr, 16));
  return bytes;
}

// Returns `value` as `size` big-endian bytes.
inline std::string wire_number(uint64_t value, size_t size) {
  std::string bytes;
  while (size-- > 0) bytes += static_cast<char>(value >> (8 * size));
  return bytes;
}

// Returns `text` preceded by its length in 32 bits.
inline std::string wire_string(std::string_view text) {
  return wire_number(text.size(), 4).append(text);
}

// Returns the value of big-endian bytes.
inline uint64_t wire_value(std::string_view bytes) {
  uint64_t value = 0;
  for (const char byte : bytes) value = (value << 8) | static_cast<uint8_t>(byte);
  return value;
}

}  // namespace diskport::test
