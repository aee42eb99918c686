// Reads metadata without which an image cannot be opened. If it is cut or invalid, these
// throw DamagedArchive and name it as `what`.
#pragma once

#include "formats/driver/driver.h"
#include "io/base/charset.h"

namespace diskport {

inline void require_within(const File& file, uint64_t offset, uint64_t length,
                           std::string_view what) {
  if (!fits(offset, length, file.size()))
    fail_as_damaged(file, fmt::format("the file is cut, and ends before its {} does", what));
}

// REQUIRES: the caller has limited `length`.
inline Task<ByteVector> read_metadata(File& file, uint64_t offset, uint64_t length,
                                      std::string_view what) {
  require_within(file, offset, length, what);
  ByteVector bytes(length);
  const size_t got = co_await file.read_some(HostOffset(offset), bytes);
  if (got < length) require_within(file, UINT64_MAX, length, what);
  co_return bytes;
}

// Returns the text as UTF-8.
inline std::string decode_text(const File& file, std::string_view stored,
                               const std::string& charset, std::string_view what) {
  std::optional<std::string> text = to_utf8(stored, charset);
  if (!text) fail_as_damaged(file, fmt::format("its {} is not valid {}", what, charset));
  return std::move(*text);
}

// The text ends at the first NUL. What follows that is padding, and may be anything.
inline std::string decode_utf16(const File& file, std::string_view stored,
                                const std::string& charset, std::string_view what) {
  size_t length = 0;
  while (length < stored.size() && !is_all_zero(as_bytes(stored.substr(length, 2)))) length += 2;
  return decode_text(file, stored.substr(0, length), charset, what);
}

template <Packed T>
Task<T> read_struct(File& file, uint64_t offset, std::string_view what) {
  const ByteVector bytes = co_await read_metadata(file, offset, sizeof(T), what);
  T value{};
  copy_bytes(bytes, writable_bytes_of(value));
  co_return value;
}

}  // namespace diskport
