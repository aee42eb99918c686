#include "io/remote/aligned_file.h"

#include "io/base/buffer.h"
#include "io/base/host_range.h"

namespace diskport {

Task<size_t> AlignedFile::read_some(HostOffset offset, Bytes into) {
  const HostRange whole = HostRange{offset, into.size()}.rounded_out(block_);
  if (whole.length == into.size()) co_return co_await inner().read_some(offset, into);
  const Buffer buffer(whole.length);
  const size_t got = co_await inner().read_some(whole.offset, buffer.bytes());
  const size_t skip = offset - whole.offset;
  const size_t length = std::min(into.size(), got - std::min(got, skip));
  copy_bytes(buffer.bytes().subspan(skip, length), into);
  co_return length;
}

Task<FileExtent> AlignedFile::extent_at(HostOffset offset, uint64_t length) {
  const HostRange whole = HostRange{offset, length}.rounded_out(block_);
  FileExtent extent = co_await inner().extent_at(whole.offset, whole.length);
  // An extent that ends inside the first block says nothing of the rest of that block.
  if (extent.length < block_) extent = {.length = block_, .is_hole = false};
  extent.length = std::min(length, extent.length - (offset - whole.offset));
  co_return extent;
}

Task<> AlignedFile::write(HostOffset offset, ConstBytes data) {
  if (data.empty()) co_return;
  const HostRange whole = HostRange{offset, data.size()}.rounded_out(block_);
  const bool is_whole = whole.length == data.size();
  RangeLock::Claim claim(blocks_, whole.offset.value(), whole.end().value(),
                         is_whole ? RangeLock::kShared : RangeLock::kExclusive);
  co_await claim.granted();
  if (is_whole) co_return co_await inner().write(offset, data);
  // A block past the end is not read, and the device then refuses the write.
  const Buffer buffer(whole.length);
  co_await inner().read_some(whole.offset, buffer.bytes().first(block_));
  if (whole.length > block_)
    co_await inner().read_some(whole.offset + (whole.length - block_), buffer.bytes().last(block_));
  copy_bytes(data, buffer.bytes().subspan(offset - whole.offset));
  co_await inner().write(whole.offset, buffer.bytes());
}

Task<bool> AlignedFile::try_zero(HostOffset offset, uint64_t length,
                                 AllocationMode allocation_mode) {
  const HostOffset start = offset.aligned_up(block_);
  const HostOffset end = (offset + length).aligned_down(block_);
  if (start >= end) co_return false;
  {
    RangeLock::Claim claim(blocks_, start.value(), end.value(), RangeLock::kShared);
    co_await claim.granted();
    const bool is_zeroed = co_await inner().try_zero(start, end - start, allocation_mode);
    if (!is_zeroed) co_return false;
  }
  co_await write_zeros_at_edges(offset, length, block_);
  co_return true;
}

Task<> AlignedFile::discard(HostOffset offset, uint64_t length) {
  const HostOffset start = offset.aligned_up(block_);
  const HostOffset end = (offset + length).aligned_down(block_);
  if (start < end) co_await inner().discard(start, end - start);
}

}  // namespace diskport
