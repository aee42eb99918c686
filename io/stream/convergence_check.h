#pragma once

#include <algorithm>

#include "io/base/bytes.h"

namespace diskport {

// Behind damage, the bytes that a stream refers back to are unknown. But a decoder only ever copies
// them. So it is run twice, on pasts that differ in every byte, and where the two outputs agree
// they owe nothing to the past, and are right.
class ConvergenceCheck {
 public:
  static constexpr uint8_t kFirstFiller = 0x00;
  static constexpr uint8_t kSecondFiller = 0xff;

  // Takes the next output of each.
  void compare(ConstBytes first, ConstBytes second) {
    const auto differs =
        std::mismatch(first.rbegin(), first.rend(), second.rbegin(), second.rend()).first;
    if (differs != first.rend()) length_ = 0;
    length_ += static_cast<uint64_t>(differs - first.rbegin());
  }

  // How many bytes have agreed since the last that did not.
  uint64_t length() const { return length_; }

 private:
  uint64_t length_ = 0;
};

}  // namespace diskport
