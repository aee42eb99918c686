#pragma once

#include <fmt/core.h>

#include <compare>
#include <cstdint>

#include "io/base/bytes.h"

namespace diskport {

// A byte position in one address space. Mixing positions of different spaces does not compile.
// REQUIRES: every `unit` is a power of two.
template <typename Space>
class Offset {
 public:
  constexpr Offset() = default;
  constexpr explicit Offset(uint64_t value) : value_(value) {}

  constexpr uint64_t value() const { return value_; }
  constexpr Offset aligned_down(uint64_t unit) const { return Offset(align_down(value_, unit)); }
  constexpr Offset aligned_up(uint64_t unit) const { return Offset(align_up(value_, unit)); }
  // Returns the distance from the start of the enclosing `unit`.
  constexpr uint64_t within(uint64_t unit) const { return value_ & (unit - 1); }

  constexpr Offset operator+(uint64_t bytes) const { return Offset(value_ + bytes); }
  constexpr uint64_t operator-(Offset earlier) const { return value_ - earlier.value_; }
  constexpr Offset& operator+=(uint64_t bytes) { return *this = *this + bytes; }
  constexpr auto operator<=>(const Offset&) const = default;

 private:
  uint64_t value_ = 0;
};

using HostOffset = Offset<struct HostSpace>;    // in a file
using GuestOffset = Offset<struct GuestSpace>;  // in a virtual disk

}  // namespace diskport

template <typename Space>
struct fmt::formatter<diskport::Offset<Space>> {
  static constexpr auto parse(fmt::format_parse_context& context) { return context.begin(); }
  static auto format(diskport::Offset<Space> offset, fmt::format_context& context) {
    return fmt::format_to(context.out(), "{}", offset.value());
  }
};
