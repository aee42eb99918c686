#pragma once

#include <algorithm>
#include <array>

#include "io/base/host_range.h"

namespace diskport {

// Decides what to read ahead for each of several readers that share a file. A reader's window is
// as long as what it has read in sequence so far, so it doubles with each round trip, and no more
// is wasted than was used. It is not thread-safe.
class ReadAhead {
 public:
  explicit ReadAhead(uint64_t max_window) : max_window_(max_window) {}

  // Records a read, and returns the range to fetch for that reader's next ones. It is mostly empty,
  // because the window advances in steps that are worth a request.
  HostRange after(HostRange read) {
    const uint64_t start = read.offset.value();
    auto* reader = std::ranges::find_if(readers_, [&](const Reader& each) {
      return each.covered != 0 && start + kSlackBehind >= each.end &&
             start <= each.end + kSlackAhead;
    });
    // A new reader replaces the one that was seen longest ago.
    if (reader == readers_.end()) *--reader = {};
    std::rotate(readers_.begin(), reader, reader + 1);
    reader = readers_.begin();
    if (read.end().value() <= reader->end) return {};

    const uint64_t window = std::min(reader->covered, max_window_);
    reader->covered += read.end().value() - std::max(start, reader->end);
    reader->end = read.end().value();
    const uint64_t from = std::max(reader->fetched, reader->end);
    const uint64_t to = reader->end + window;
    if (window < kMinWindow || to < from + (window / kStepsPerWindow)) return {};
    reader->fetched = to;
    return {HostOffset(from), to - from};
  }

 private:
  // Requests overtake each other, and formats keep tables between their data.
  static constexpr uint64_t kSlackAhead = 2 * kMiB;
  // A read this far behind a reader is that reader's, and does not start another. Indexing reads
  // each segment of a compressed stream twice.
  static constexpr uint64_t kSlackBehind = 16 * kMiB;
  static constexpr uint64_t kMinWindow = 128 * kKiB;
  static constexpr uint64_t kStepsPerWindow = 8;

  struct Reader {
    uint64_t end = 0;      // of its furthest read
    uint64_t covered = 0;  // the bytes that it has read on the way there
    uint64_t fetched = 0;  // the end of what has been read ahead for it
  };

  const uint64_t max_window_;
  std::array<Reader, 16> readers_{};  // The most recently seen comes first.
};

}  // namespace diskport
