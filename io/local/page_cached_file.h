#pragma once

#include <array>
#include <atomic>

#include "io/file/file.h"

namespace diskport {

// Safe zeroing and discarding for a file behind the kernel's page cache.
//
// Linux first drops a range's cached pages, dirty ones included, and then asks the storage. If that
// refuses, or ignores a discard, the writes that were only in the cache are gone and older bytes
// show again. So the range is written back first. Part of a page cannot be handled that way, since
// a neighbouring write may dirty the page again at any moment.
class PageCachedFile : public File {
 public:
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) final;
  Task<> discard(HostOffset offset, uint64_t length) final;

 protected:
  enum class Clearing : uint8_t { kPunchHole, kZeroRange, kDiscard };

  // A power of two. The ranges of write_back() and clear() are multiples of it.
  virtual uint64_t clearing_unit() const = 0;
  // False where the call has been refused, if at all, before any page is dropped.
  virtual bool needs_write_back(Clearing /*how*/) const { return true; }
  // Hands the range's dirty pages to the storage and waits for that. It makes nothing durable.
  virtual Task<> write_back(HostOffset offset, uint64_t length) = 0;
  // The bare system call. Returns false if the storage does not support it.
  virtual Task<bool> clear(Clearing how, HostOffset offset, uint64_t length) = 0;
  // Spares the write-back for a call that is known to fail.
  void mark_unsupported(Clearing how) { is_unsupported_[static_cast<size_t>(how)] = true; }

 private:
  Task<bool> clear_whole_units(Clearing how, HostOffset offset, uint64_t length);

  std::array<std::atomic<bool>, 3> is_unsupported_{};
};

}  // namespace diskport
