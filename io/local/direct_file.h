#pragma once

#include <memory>

#include "io/async/range_lock.h"
#include "io/file/forwarding_file.h"

namespace diskport {

// What O_DIRECT demands. Powers of two; `memory` is at most a page.
struct DirectAlignment {
  uint64_t block = 0;
  uint64_t memory = 0;
};

// Lets any request through to a file that takes only aligned ones, by bounce buffers and by
// reading, changing and writing whole blocks.
class DirectFile final : public ForwardingFile {
 public:
  // `buffered` is the same file without O_DIRECT. It writes the last block where that is partial,
  // which O_DIRECT cannot do without lengthening the file.
  DirectFile(std::unique_ptr<File> direct, std::unique_ptr<File> buffered,
             DirectAlignment alignment)
      : ForwardingFile(std::move(direct)), buffered_(std::move(buffered)), alignment_(alignment) {}

  Task<size_t> read_some(HostOffset offset, Bytes into) override;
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

  const std::unique_ptr<File> buffered_;
  const DirectAlignment alignment_;
  RangeLock blocks_;  // exclusive for changes to part of a block
};

}  // namespace diskport
