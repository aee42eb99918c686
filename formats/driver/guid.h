#pragma once

#include <algorithm>
#include <array>

#include "io/base/text.h"

namespace diskport {

// A UUID as Windows and VirtualBox store it, with its first three fields little-endian.
struct Guid {
  bool operator==(const Guid&) const = default;
  bool is_nil() const { return is_all_zero(bytes); }
  // Returns the usual form, in lower case and without braces.
  std::string text() const {
    std::array<uint8_t, 16> ordered = bytes;
    for (const auto& [start, end] : {std::pair(0, 4), std::pair(4, 6), std::pair(6, 8)})
      std::reverse(ordered.begin() + start, ordered.begin() + end);
    return uuid_text(ordered);
  }

  std::array<uint8_t, 16> bytes;
};

}  // namespace diskport
