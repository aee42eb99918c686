#pragma once

#include <source_location>
#include <string>

#include "io/async/task.h"
#include "io/base/bytes.h"
#include "io/base/host_range.h"
#include "io/base/offset.h"

namespace diskport {

class Pipe;

// Whether a range has storage set aside for it.
enum class AllocationMode : uint8_t { kSparse, kAllocated };

// The place in the source from which sync() is called.
using SyncSite = std::source_location;

struct FileExtent {
  uint64_t length = 0;
  bool is_hole = false;
};

struct ReadableExtent {
  uint64_t length = 0;
  bool is_lost = false;
};

// The interface to stored bytes. Offsets, lengths and memory addresses need no alignment. Calls may
// come from any loop and may overlap in time, and only sync() orders their effects on the storage.
// Failures throw Error. The default implementations are those of a read-only file without holes.
class File {
 public:
  // The size of a stream or a pipe whose end has not been reached.
  static constexpr uint64_t kUnknownSize = uint64_t{1} << 62;

  virtual ~File() = default;

  // Returns the name to use in messages.
  virtual const std::string& name() const = 0;
  virtual uint64_t size() const = 0;

  // Returns fewer bytes than asked for only at the end of the file.
  virtual Task<size_t> read_some(HostOffset offset, Bytes into) = 0;
  // Returns the hole or data that starts at `offset`, with a length of 1 to `length` bytes. A hole
  // always reads as zeros, and data may do so too.
  virtual Task<FileExtent> extent_at(HostOffset offset, uint64_t length);
  // Returns false if extent_at() costs a round trip, and so is not worth calling just in case.
  virtual bool finds_holes_quickly() const { return true; }
  // Returns the extent of 1 to `length` bytes at `offset` that is either all readable or all known
  // to be lost. Bytes past the end of the file count as lost.
  virtual ReadableExtent readable_extent(HostOffset offset, uint64_t length) const;
  // Hints that the range will be read soon.
  virtual Task<> prefetch(HostOffset offset, uint64_t length);
  // Returns the bytes that are decoded along with the one at `offset`, if the file has such blocks.
  virtual Task<HostRange> decoded_with(HostOffset offset) { co_return HostRange{offset, 0}; }
  // Whether reading it may decode such blocks, of this file or of one that it is made of.
  virtual bool is_decoded() const { return false; }
  // Appends the range to `pipe` without copying it. Returns false if the caller should read the
  // range instead, for example because it is not cached.
  // REQUIRES: `length` is from 1 to pipe.room_for(offset).
  virtual Task<bool> try_splice(HostOffset offset, uint64_t length, Pipe& pipe);
  // A pipe, and then a socket, refers to the file's own pages until the receiver has read them.
  // This tries to take those of a discarded range out of the file. It returns true if writing to
  // the range can no longer change bytes that have been spliced.
  virtual Task<bool> try_detach_spliced(HostOffset offset, uint64_t length);
  // A range that may be given to other data must be spliced only after this has returned true. If
  // the file cannot make that promise and never has, try_detach_spliced() returns true at once.
  virtual bool promise_to_detach() { return false; }

  virtual Task<> write(HostOffset offset, ConstBytes data);
  // Zeroes a range within the file if there is a faster way than writing. Otherwise it changes
  // nothing and returns false.
  virtual Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode);
  // Gives the range's storage back where that is possible. Each byte then reads as zero or as
  // before, except on a device that returns anything for discarded blocks.
  virtual Task<> discard(HostOffset offset, uint64_t length);
  // Returns false for a block device.
  virtual bool is_resizable() const { return false; }
  // Sets the size. Added bytes read as zeros. A block device cannot be resized: it only checks
  // whether it has become this large, and fails with ENOSPC if not.
  // REQUIRES: no write past the smaller of the old and new sizes is in flight.
  virtual Task<> resize(uint64_t size, AllocationMode allocation_mode);
  // Makes every finished change durable. Once it has failed it always fails, because the system may
  // have dropped the changes. `site` identifies the call, so that the crash tests can leave out one
  // sync at a time.
  virtual Task<> sync(SyncSite site = SyncSite::current());

  // Fills `into`, or throws Damage if the file ends too soon.
  Task<> read(HostOffset offset, Bytes into);
  // Zeroes a range with try_zero() if possible, and otherwise with write_zeros().
  Task<> zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode);
  Task<> write_zeros(HostOffset offset, uint64_t length);

 protected:
  // Writes zeros to the parts of a range before its first and after its last whole `unit`.
  // REQUIRES: the range contains at least one whole, aligned `unit`.
  Task<> write_zeros_at_edges(HostOffset offset, uint64_t length, uint64_t unit);

 private:
  [[noreturn]] void refuse_change() const;
};

}  // namespace diskport
