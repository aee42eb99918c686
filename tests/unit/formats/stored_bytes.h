// Builds the bytes of a format without any of the code under test. They are kept in strings, so
// that fields can be joined with +.
#pragma once

#include <algorithm>
#include <memory>
#include <string>

#include "tests/support/memory_file.h"

namespace diskport::test {

// REQUIRES: `width` is at most 8.
inline std::string little_endian(uint64_t value, size_t width) {
  std::string bytes;
  for (size_t index = 0; index < width; ++index) bytes += static_cast<char>(value >> (8 * index));
  return bytes;
}

// REQUIRES: `width` is at most 8.
inline std::string big_endian(uint64_t value, size_t width) {
  std::string bytes = little_endian(value, width);
  std::ranges::reverse(bytes);
  return bytes;
}

inline std::string repeated(size_t count, char byte) {
  std::string bytes(count, byte);
  return bytes;
}

inline std::string zero_filled(size_t count) { return repeated(count, '\0'); }

// Appends zeros up to the next multiple of `unit`.
inline std::string padded_to(size_t unit, const std::string& bytes) {
  return bytes + zero_filled((unit - (bytes.size() % unit)) % unit);
}

inline std::string overwritten(std::string bytes, size_t offset, const std::string& field) {
  bytes.replace(offset, field.size(), field);
  return bytes;
}

inline std::shared_ptr<MemoryFile> file_holding(std::string_view bytes) {
  ByteVector content;
  append(content, as_bytes(bytes));
  return std::make_shared<MemoryFile>(std::move(content));
}

}  // namespace diskport::test
