#pragma once

#include <algorithm>

#include "io/base/bytes.h"

namespace diskport {

// Finds out when a decoder that was restarted after damage produces correct bytes again.
//
// Compressed data refers back to earlier output, its history, which is unknown after damage. But a
// decoder only ever copies bytes from the history. So two decoders are run on the same input, with
// made-up histories that differ in every byte. An output byte that comes from the history differs
// between the two. A byte on which they agree does not depend on the history, and is correct.
class ConvergenceCheck {
 public:
  // The bytes with which the two made-up histories are filled.
  static constexpr uint8_t kFirstFiller = 0x00;
  static constexpr uint8_t kSecondFiller = 0xff;

  // Takes the next output of each decoder.
  void compare(ConstBytes first, ConstBytes second) {
    const auto differs =
        std::mismatch(first.rbegin(), first.rend(), second.rbegin(), second.rend()).first;
    if (differs != first.rend()) length_ = 0;
    length_ += static_cast<uint64_t>(differs - first.rbegin());
  }

  // Returns how many bytes have agreed since the last one that differed.
  uint64_t length() const { return length_; }

 private:
  uint64_t length_ = 0;
};

}  // namespace diskport
