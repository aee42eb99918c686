#pragma once

#include <cstdint>
#include <mutex>

#include "io/base/offset.h"

namespace diskport {

// Asks the page cache whether it holds a range of a local file, and starts no I/O. Thread-safe.
class PageResidency {
 public:
  // Linux hides the truth about a file that the process neither owns nor may write.
  enum Answer : uint8_t { kCached, kNotCached, kHidden };

  // `fd` outlives this object.
  explicit PageResidency(int fd) : fd_(fd) {}
  PageResidency(const PageResidency&) = delete;
  PageResidency& operator=(const PageResidency&) = delete;
  ~PageResidency();

  // A range of more than 2 MiB counts as not cached.
  Answer of(HostOffset offset, uint64_t length);

 private:
  bool is_hidden();

  const int fd_;
  std::once_flag map_once_;
  void* page_past_the_end_ = nullptr;
};

}  // namespace diskport
