#pragma once

#include <cstdint>
#include <mutex>
#include <optional>

#include "io/base/host_range.h"

namespace diskport {

// Asks the page cache whether it holds a range of a local file, and starts no I/O. Thread-safe.
class PageResidency {
 public:
  // The answer is kHidden for a file that the process neither owns nor may write, because Linux
  // does not reveal what is cached of such a file.
  enum Answer : uint8_t { kCached, kNotCached, kHidden };

  // REQUIRES: `fd` stays open for as long as this object exists.
  explicit PageResidency(int fd) : fd_(fd) {}
  PageResidency(const PageResidency&) = delete;
  PageResidency& operator=(const PageResidency&) = delete;
  ~PageResidency();

  // A range that touches more than 512 pages counts as not cached.
  Answer of(HostOffset offset, uint64_t length);
  // Returns true only if no page of the range is cached.
  bool has_none_of(HostOffset offset, uint64_t length) const;
  bool is_hidden();

 private:
  std::optional<uint64_t> count_cached(HostRange pages) const;

  const int fd_;
  std::once_flag map_once_;
  void* page_past_the_end_ = nullptr;
};

}  // namespace diskport
