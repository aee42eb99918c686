#pragma once

#include <source_location>
#include <string>

#include "io/async/task.h"
#include "io/base/bytes.h"
#include "io/base/offset.h"

namespace diskport {

class Pipe;

// Whether a range has storage set aside for it.
enum class AllocationMode : uint8_t { kSparse, kAllocated };

using SyncSite = std::source_location;

struct FileExtent {
  uint64_t length = 0;
  bool is_hole = false;
};

struct ReadableExtent {
  uint64_t length = 0;
  bool is_lost = false;
};

// The one interface to stored bytes. Any offset, length and memory address will do. Calls may come
// from any loop and overlap in time; only sync() orders them on the disk. Failures throw Error.
// The defaults are those of a read-only file that has no holes.
class File {
 public:
  virtual ~File() = default;

  // For messages.
  virtual const std::string& name() const = 0;
  virtual uint64_t size() const = 0;

  // Returns fewer bytes than asked for only at the end of the file.
  virtual Task<size_t> read_some(HostOffset offset, Bytes into) = 0;
  // The hole or data at `offset`, of 1 to `length` bytes. Data may be zeros; a hole always is.
  virtual Task<FileExtent> extent_at(HostOffset offset, uint64_t length);
  // Whether the 1 to `length` bytes at `offset` are known to be unreadable. Those past the end are.
  virtual ReadableExtent readable_extent(HostOffset offset, uint64_t length) const;
  // A hint that the range will be read soon.
  virtual Task<> prefetch(HostOffset offset, uint64_t length);
  // Appends the range to `pipe` without a copy. Returns false where reading it is the better way.
  virtual Task<bool> try_splice(HostOffset offset, uint64_t length, Pipe& pipe);

  virtual Task<> write(HostOffset offset, ConstBytes data);
  // Zeroes a range within the file if there is a faster way than writing. Otherwise it changes
  // nothing and returns false.
  virtual Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode);
  // Gives the range's storage back where that is possible. Each byte then reads as zero or as
  // before, except on a device that returns anything for discarded blocks.
  virtual Task<> discard(HostOffset offset, uint64_t length);
  // False for a block device.
  virtual bool is_resizable() const { return false; }
  // What is added reads as zeros. No write past the smaller of the two sizes may be in flight.
  // A block device only looks whether it has become this large, and fails with ENOSPC if not.
  virtual Task<> resize(uint64_t size, AllocationMode allocation_mode);
  // Makes every finished change durable. Once it has failed it always fails, because the system
  // may have dropped the changes.
  // The call site names the barrier, so that the power-loss simulator can take out one at a time.
  virtual Task<> sync(SyncSite site = SyncSite::current());

  // Fails with EIO if the file ends too soon.
  Task<> read(HostOffset offset, Bytes into);
  // Zeroes a range in the fastest way there is.
  Task<> zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode);
  Task<> write_zeros(HostOffset offset, uint64_t length);

 protected:
  // Writes zeros before the first and after the last whole `unit` of a range that has one.
  Task<> write_zeros_at_edges(HostOffset offset, uint64_t length, uint64_t unit);

 private:
  [[noreturn]] void refuse_change() const;
};

}  // namespace diskport
