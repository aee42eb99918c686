#pragma once

#include <algorithm>
#include <array>
#include <mutex>

#include "io/base/bytes.h"

namespace diskport {

// Tells sequential readers from random ones, among several that share a file. Thread-safe.
class ReadPattern {
 public:
  // Records a read. Returns whether it continues a series of nearby reads that is long enough to
  // justify reading ahead.
  bool is_sequential(uint64_t offset, uint64_t length) {
    const std::lock_guard lock(mutex_);
    auto* current = std::ranges::find_if(readers_, [offset](const Reader& reader) {
      return reader.bytes != 0 && offset + kSlack >= reader.end && offset <= reader.end + kSlack;
    });
    // A new reader replaces the one that was seen longest ago.
    if (current == readers_.end()) *--current = {};
    current->end = std::max(current->end, offset + length);
    current->bytes += length;
    std::rotate(readers_.begin(), current, current + 1);
    return readers_.front().bytes >= kMinSequentialBytes;
  }

 private:
  // A read this close to a reader's end continues it, because requests overtake each other and
  // archives store clusters somewhat out of order.
  static constexpr uint64_t kSlack = 8 * kMiB;
  static constexpr uint64_t kMinSequentialBytes = 2 * kMiB;

  struct Reader {
    uint64_t end = 0;
    uint64_t bytes = 0;
  };

  std::mutex mutex_;                  // Guards readers_.
  std::array<Reader, 16> readers_{};  // The most recently seen comes first.
};

}  // namespace diskport
