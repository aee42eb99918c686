#pragma once

#include <array>
#include <atomic>

#include "io/file/file.h"

namespace diskport {

// Zeroes and discards safely in a file that is accessed through the kernel's page cache.
//
// Linux first drops a range's cached pages, including dirty ones, and then asks the storage. If the
// storage refuses, or ignores a discard, the writes that were only in the cache are gone and older
// bytes reappear. So the range is written back first. That does not work for part of a page, since
// a neighbouring write may dirty the page again at any moment, so the edges of a range are zeroed
// by ordinary writes, and are not discarded.
class PageCachedFile : public File {
 public:
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) final;
  Task<> discard(HostOffset offset, uint64_t length) final;

 protected:
  enum class Clearing : uint8_t { kPunchHole, kZeroRange, kDiscard };

  // Returns a power of two to which the ranges of write_back() and clear() are aligned.
  virtual uint64_t clearing_unit() const = 0;
  // Returns false if clear() cannot lose writes, because it fails, if at all, before it drops
  // pages.
  virtual bool needs_write_back(Clearing /*how*/) const { return true; }
  // Hands the range's dirty pages to the storage and waits for that. It makes nothing durable.
  virtual Task<> write_back(HostOffset offset, uint64_t length) = 0;
  // Makes the system call, with no precautions. Returns false if the storage does not support it.
  virtual Task<bool> clear(Clearing how, HostOffset offset, uint64_t length) = 0;
  // Records that clear() is known to fail, so that neither it nor the write-back is tried.
  void mark_unsupported(Clearing how) { is_unsupported_[static_cast<size_t>(how)] = true; }

 private:
  Task<bool> clear_whole_units(Clearing how, HostOffset offset, uint64_t length);

  std::array<std::atomic<bool>, 3> is_unsupported_{};
};

}  // namespace diskport
