#pragma once

#include <algorithm>

#include "io/base/bytes.h"

namespace diskport {

// Behind damage, the bytes that a stream refers back to are unknown. But a decoder only ever copies
// them. So it is run twice, on pasts that differ in every byte, and where the two outputs agree
// they owe nothing to the past, and are right.
class ConvergenceCheck {
 public:
  static constexpr uint8_t kOnePast = 0x00;
  static constexpr uint8_t kOtherPast = 0xff;

  // Takes the next output of each.
  void compare(ConstBytes one, ConstBytes other) {
    const auto differs =
        std::mismatch(one.rbegin(), one.rend(), other.rbegin(), other.rend()).first;
    if (differs != one.rend()) length_ = 0;
    length_ += static_cast<uint64_t>(differs - one.rbegin());
  }

  // How many bytes have agreed since the last that did not.
  uint64_t length() const { return length_; }

 private:
  uint64_t length_ = 0;
};

}  // namespace diskport
