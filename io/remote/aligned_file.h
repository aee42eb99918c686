#pragma once

#include "io/async/range_lock.h"
#include "io/file/forwarding_file.h"

namespace diskport {

// Lets any range be used of a device that takes only whole blocks. A write of a partial block
// reads the rest first.
class AlignedFile final : public ForwardingFile {
 public:
  // REQUIRES: `block` is a power of two, and divides the size of `device`.
  AlignedFile(std::shared_ptr<File> device, uint64_t block)
      : ForwardingFile(std::move(device)), block_(block) {}

  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override;
  Task<> write(HostOffset offset, ConstBytes data) override;
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override;
  Task<> discard(HostOffset offset, uint64_t length) override;

 private:
  const uint64_t block_;
  // A write of a partial block holds its blocks alone, or it would undo another change to them.
  RangeLock blocks_;
};

}  // namespace diskport
