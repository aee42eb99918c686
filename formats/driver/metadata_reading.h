// Reads metadata without which an image cannot be opened. If the file ends before it does, these
// throw DamagedArchive and name it as `what`.
#pragma once

#include "formats/driver/driver.h"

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

template <Packed T>
Task<T> read_struct(File& file, uint64_t offset, std::string_view what) {
  const ByteVector bytes = co_await read_metadata(file, offset, sizeof(T), what);
  T value{};
  copy_bytes(bytes, writable_bytes_of(value));
  co_return value;
}

}  // namespace diskport
