#pragma once

#include <algorithm>
#include <array>
#include <mutex>

#include "io/base/host_range.h"

namespace diskport {

// Follows each of several sequential readers that share a file. Thread-safe.
class ReadPattern {
 public:
  // A read that starts at most this far from a reader's end is that reader's.
  struct Slack {
    uint64_t behind = 0;
    uint64_t ahead = 0;
  };

  struct Progress {
    uint64_t covered = 0;  // The bytes that the reader has read in sequence, with this read.
    HostRange ahead{};     // What to fetch for its next reads. It is mostly empty.
  };

  explicit ReadPattern(Slack slack) : slack_(slack) {}

  // A reader's window is as long as what it has read so far, up to `max_window`. So it doubles with
  // each round trip, and no more is wasted than was used.
  Progress note(HostRange read, uint64_t max_window = 0) {
    const std::lock_guard lock(mutex_);
    Reader& reader = reader_at(read.offset.value());
    if (read.end().value() <= reader.end) return {reader.covered};

    const uint64_t window = std::min(reader.covered, max_window);
    reader.covered += read.end().value() - std::max(read.offset.value(), reader.end);
    reader.end = read.end().value();
    // The window advances in steps that are worth a request.
    const uint64_t from = std::max(reader.fetched, reader.end);
    const uint64_t to = reader.end + window;
    if (window < kMinWindow || to < from + (window / kStepsPerWindow)) return {reader.covered};
    reader.fetched = to;
    return {reader.covered, {HostOffset(from), to - from}};
  }

 private:
  static constexpr uint64_t kMinWindow = 128 * kKiB;
  static constexpr uint64_t kStepsPerWindow = 8;

  struct Reader {
    uint64_t end = 0;      // of its furthest read
    uint64_t covered = 0;  // the bytes that it has read on the way there
    uint64_t fetched = 0;  // the end of what has been read ahead for it
  };

  Reader& reader_at(uint64_t start) {
    auto* reader = std::ranges::find_if(readers_, [&](const Reader& each) {
      return each.covered != 0 && start + slack_.behind >= each.end &&
             start <= each.end + slack_.ahead;
    });
    // A new reader replaces the one that was seen longest ago.
    if (reader == readers_.end()) *--reader = {};
    std::rotate(readers_.begin(), reader, reader + 1);
    return readers_.front();
  }

  const Slack slack_;
  std::mutex mutex_;                  // Guards readers_.
  std::array<Reader, 16> readers_{};  // The most recently seen comes first.
};

}  // namespace diskport
