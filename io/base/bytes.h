// Byte spans, sizes and alignment arithmetic.
#pragma once

#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>
#include <type_traits>
#include <vector>

#include <algorithm>
#include "io/base/assert.h"

namespace diskport {

using Bytes = std::span<uint8_t>;
using ConstBytes = std::span<const uint8_t>;
using ByteVector = std::vector<uint8_t>;

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;
inline constexpr uint64_t kSectorSize = 512;

// REQUIRES, for these three: `unit` is a power of two.
constexpr uint64_t align_down(uint64_t value, uint64_t unit) { return value & ~(unit - 1); }
constexpr uint64_t align_up(uint64_t value, uint64_t unit) {
  return align_down(value + unit - 1, unit);
}
constexpr bool is_aligned(uint64_t value, uint64_t unit) { return (value & (unit - 1)) == 0; }

constexpr uint64_t divide_up(uint64_t value, uint64_t divisor) {
  return (value / divisor) + (value % divisor != 0 ? 1 : 0);
}

// Whether [offset, offset + length) is within [0, limit). It cannot overflow.
constexpr bool fits(uint64_t offset, uint64_t length, uint64_t limit) {
  return offset <= limit && length <= limit - offset;
}

// A structure with no padding, whose bytes are its stored or transmitted form.
template <typename T>
concept Packed = std::is_trivially_copyable_v<T> && alignof(T) == 1;

template <Packed T>
ConstBytes bytes_of(const T& value) {
  return {reinterpret_cast<const uint8_t*>(&value), sizeof value};
}

template <Packed T>
Bytes writable_bytes_of(T& value) {
  return {reinterpret_cast<uint8_t*>(&value), sizeof value};
}

template <Packed T>
ConstBytes bytes_of_array(const std::vector<T>& array) {
  return {reinterpret_cast<const uint8_t*>(array.data()), array.size() * sizeof(T)};
}

template <Packed T>
std::span<const T> array_in(ConstBytes bytes) {
  return {reinterpret_cast<const T*>(bytes.data()), bytes.size() / sizeof(T)};
}

template <Packed T>
Bytes writable_bytes_of_array(std::vector<T>& array) {
  return {reinterpret_cast<uint8_t*>(array.data()), array.size() * sizeof(T)};
}

template <Packed T>
std::span<T> writable_array_in(Bytes bytes) {
  return {reinterpret_cast<T*>(bytes.data()), bytes.size() / sizeof(T)};
}

inline ConstBytes as_bytes(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}

inline std::string_view as_text(ConstBytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

template <Packed T>
bool same_bytes(const T& a, const T& b) {
  return std::memcmp(&a, &b, sizeof a) == 0;
}

// Copies `from` to the start of `to`.
// REQUIRES: `to` is at least as long as `from`, and they do not overlap.
inline void copy_bytes(ConstBytes from, Bytes to) {
  DISKPORT_SLOW_ASSERT(from.size() <= to.size());
  if (!from.empty()) std::memcpy(to.data(), from.data(), from.size());
}

inline void zero_bytes(Bytes bytes) {
  if (!bytes.empty()) std::memset(bytes.data(), 0, bytes.size());
}

inline void append(ByteVector& to, ConstBytes bytes) {
  const size_t used = to.size();
  to.resize(used + bytes.size());
  copy_bytes(bytes, Bytes(to).subspan(used));
}

inline bool is_all_zero(ConstBytes bytes) {
  return bytes.empty() ||
         (bytes[0] == 0 && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

// Returns how many elements of `width` bytes at the start are equal to the first.
// REQUIRES: there is at least one.
inline size_t count_repeats(ConstBytes bytes, size_t width) {
  if (std::memcmp(bytes.data() + width, bytes.data(), bytes.size() - width) == 0)
    return bytes.size() / width;
  const auto differing =
      std::mismatch(bytes.begin() + static_cast<ptrdiff_t>(width), bytes.end(), bytes.begin());
  return static_cast<size_t>(differing.first - bytes.begin()) / width;
}

}  // namespace diskport
