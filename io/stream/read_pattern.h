#pragma once

#include <algorithm>
#include <array>
#include <mutex>

#include "io/base/bytes.h"

namespace diskport {

// Tells sequential readers from random ones, among several that share a file. Thread-safe.
class ReadPattern {
 public:
  // Whether this read carries on a run that is long enough to bet on.
  bool is_sequential(uint64_t offset, uint64_t length) {
    const std::lock_guard lock(mutex_);
    auto* current = std::ranges::find_if(readers_, [offset](const Reader& reader) {
      return reader.bytes != 0 && offset + kSlack >= reader.end && offset <= reader.end + kSlack;
    });
    if (current == readers_.end()) *--current = {};
    current->end = std::max(current->end, offset + length);
    current->bytes += length;
    std::rotate(readers_.begin(), current, current + 1);
    return readers_.front().bytes >= kMinSequentialBytes;
  }

 private:
  // Requests overtake each other, and archives store clusters somewhat out of order.
  static constexpr uint64_t kSlack = 8 * kMiB;
  static constexpr uint64_t kMinSequentialBytes = 2 * kMiB;

  struct Reader {
    uint64_t end = 0;
    uint64_t bytes = 0;
  };

  std::mutex mutex_;
  std::array<Reader, 16> readers_{};  // last seen first
};

}  // namespace diskport
