#pragma once

#include <memory>

#include "io/async/range_lock.h"
#include "io/file/forwarding_file.h"

namespace diskport {

// The alignment that O_DIRECT or a remote device demands. Both are powers of two. Bounce
// buffers can satisfy a `memory` of up to 4 KiB.
struct Alignment {
  uint64_t block = 0;   // of offsets and lengths
  uint64_t memory = 0;  // of buffer addresses
};

// Accepts requests of any alignment for a file that takes only whole blocks. Unaligned data goes
// through a bounce buffer, and part of a block is changed by reading and rewriting the whole block.
class AlignedFile final : public ForwardingFile {
 public:
  // `buffered` is the same file without O_DIRECT. It is used to write a partial block at the end of
  // the file, which O_DIRECT cannot do without making the file longer. A device has no such block,
  // and cannot grow, so it may stand for both.
  AlignedFile(std::shared_ptr<File> direct, std::shared_ptr<File> buffered, Alignment alignment)
      : ForwardingFile(std::move(direct)), buffered_(std::move(buffered)), alignment_(alignment) {}

  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override;
  Task<> write(HostOffset offset, ConstBytes data) override;
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override;
  Task<> discard(HostOffset offset, uint64_t length) override;
  Task<> resize(uint64_t size, AllocationMode allocation_mode) override;

 private:
  bool is_whole_blocks(HostOffset offset, uint64_t length) const;
  bool is_aligned_memory(ConstBytes bytes) const;
  RangeLock::Claim claim_blocks(HostOffset offset, uint64_t length);
  Task<> write_bounced(HostOffset offset, ConstBytes data);
  Task<> write_at_end(HostOffset offset, ConstBytes data);

  const std::shared_ptr<File> buffered_;
  const Alignment alignment_;
  // A change to part of a block holds its blocks exclusively, or it could write stale bytes back
  // over a concurrent change. Changes to whole blocks share the lock, and reads do not take it.
  RangeLock blocks_;
};

}  // namespace diskport
