#include "io/file/aligned_file.h"

#include <algorithm>
#include <limits>

#include "io/base/assert.h"
#include "io/base/buffer.h"
#include "io/base/host_range.h"

namespace diskport {
namespace {

constexpr uint64_t kMaxBounce = 1 * kMiB;
constexpr uint64_t kEndOfAnyFile = std::numeric_limits<uint64_t>::max();

// A buffer for the whole blocks around a range, in memory that O_DIRECT accepts. If that takes more
// than sector alignment, it asks for a size that the pool aligns to a page.
class Bounce {
 public:
  Bounce(HostOffset offset, uint64_t length, Alignment alignment)
      : start_(offset.aligned_down(alignment.block)),
        length_((offset + length).aligned_up(alignment.block) - start_),
        buffer_(alignment.memory > kSectorSize
                    ? std::max(length_, memory_pool::kPageAlignedCapacity)
                    : length_) {
    DISKPORT_ASSERT(is_aligned(reinterpret_cast<uintptr_t>(buffer_.data()),
                               alignment.memory > kSectorSize ? 4 * kKiB : kSectorSize));
  }

  HostOffset start() const { return start_; }
  Bytes blocks() const { return buffer_.bytes().first(length_); }

 private:
  HostOffset start_;
  uint64_t length_;
  Buffer buffer_;
};

// Returns how much of a request goes into the next bounce buffer. Steps end at multiples of
// kMaxBounce, so that no block is split between two of them.
uint64_t bounce_step(HostOffset offset, uint64_t length) {
  return std::min(length, kMaxBounce - offset.within(kMaxBounce));
}

}  // namespace

bool AlignedFile::is_whole_blocks(HostOffset offset, uint64_t length) const {
  return is_aligned(offset.value() | length, alignment_.block);
}

bool AlignedFile::is_aligned_memory(ConstBytes bytes) const {
  return is_aligned(reinterpret_cast<uintptr_t>(bytes.data()), alignment_.memory);
}

RangeLock::Claim AlignedFile::claim_blocks(HostOffset offset, uint64_t length) {
  return {blocks_, align_down(offset.value(), alignment_.block),
          align_up(offset.value() + length, alignment_.block),
          is_whole_blocks(offset, length) ? RangeLock::kShared : RangeLock::kExclusive};
}

Task<size_t> AlignedFile::read_some(HostOffset offset, Bytes into) {
  if (is_whole_blocks(offset, into.size()) && is_aligned_memory(into)) {
    co_return co_await inner().read_some(offset, into);
  }
  size_t done = 0;
  while (done < into.size()) {
    const HostOffset position = offset + done;
    const uint64_t step = bounce_step(position, into.size() - done);
    const Bounce bounce(position, step, alignment_);
    const size_t got = co_await inner().read_some(bounce.start(), bounce.blocks());
    const uint64_t skip = position - bounce.start();
    const uint64_t useful = std::clamp(got, skip, skip + step) - skip;
    copy_bytes(bounce.blocks().subspan(skip, useful), into.subspan(done));
    done += useful;
    if (useful < step) break;
  }
  co_return done;
}

Task<FileExtent> AlignedFile::extent_at(HostOffset offset, uint64_t length) {
  const HostRange whole = HostRange{offset, length}.rounded_out(alignment_.block);
  FileExtent extent = co_await inner().extent_at(whole.offset, whole.length);
  // An extent that ends inside the first block says nothing of the rest of that block.
  if (extent.length < alignment_.block) extent = {.length = alignment_.block, .is_hole = false};
  extent.length = std::min(length, extent.length - (offset - whole.offset));
  co_return extent;
}

Task<> AlignedFile::write(HostOffset offset, ConstBytes data) {
  const bool whole_blocks = is_whole_blocks(offset, data.size());
  if (!whole_blocks && align_up(offset.value() + data.size(), alignment_.block) > size()) {
    co_await write_at_end(offset, data);
    co_return;
  }
  RangeLock::Claim claim = claim_blocks(offset, data.size());
  co_await claim.granted();
  if (whole_blocks && is_aligned_memory(data)) {
    co_await inner().write(offset, data);
    co_return;
  }
  while (!data.empty()) {
    const uint64_t step = bounce_step(offset, data.size());
    co_await write_bounced(offset, data.first(step));
    offset += step;
    data = data.subspan(step);
  }
}

// REQUIRES: the caller holds claim_blocks() for the range, which is one bounce_step() long.
Task<> AlignedFile::write_bounced(HostOffset offset, ConstBytes data) {
  DISKPORT_ASSERT(!data.empty() && data.size() == bounce_step(offset, data.size()));
  const uint64_t block = alignment_.block;
  const Bounce bounce(offset, data.size(), alignment_);
  const Bytes blocks = bounce.blocks();
  const bool partial_head = offset.within(block) != 0;
  const bool partial_tail = (offset + data.size()).within(block) != 0;
  if (partial_head) co_await inner().read(bounce.start(), blocks.first(block));
  if (partial_tail && (!partial_head || blocks.size() > block)) {
    co_await inner().read(bounce.start() + (blocks.size() - block), blocks.last(block));
  }
  copy_bytes(data, blocks.subspan(offset - bounce.start()));
  co_await inner().write(bounce.start(), blocks);
}

// Linux keeps buffered and direct writes coherent only if they do not run at the same time, so this
// locks the whole file.
Task<> AlignedFile::write_at_end(HostOffset offset, ConstBytes data) {
  RangeLock::Claim claim(blocks_, 0, kEndOfAnyFile, RangeLock::kExclusive);
  co_await claim.granted();
  const uint64_t end = offset.value() + data.size();
  // The direct file keeps track of the size, so it has to be the one that grows the file.
  if (end > size()) co_await inner().resize(end, AllocationMode::kSparse);
  co_await buffered_->write(offset, data);
}

Task<bool> AlignedFile::try_zero(HostOffset offset, uint64_t length,
                                 AllocationMode allocation_mode) {
  // The system would zero part of a block through the page cache, racing with direct writes.
  const HostOffset end = offset + length;
  const HostOffset first = offset.aligned_up(alignment_.block);
  const HostOffset last = end.aligned_down(alignment_.block);
  if (first >= last) co_return false;
  {
    RangeLock::Claim claim = claim_blocks(first, last - first);
    co_await claim.granted();
    const bool zeroed = co_await inner().try_zero(first, last - first, allocation_mode);
    if (!zeroed) co_return false;
  }
  // The edges come last, so that nothing has changed if the call returns false. The claim has been
  // released by now, because write() takes its own.
  co_await write_zeros_at_edges(offset, length, alignment_.block);
  co_return true;
}

Task<> AlignedFile::discard(HostOffset offset, uint64_t length) {
  const HostOffset first = offset.aligned_up(alignment_.block);
  const HostOffset last = (offset + length).aligned_down(alignment_.block);
  if (first >= last) co_return;
  RangeLock::Claim claim = claim_blocks(first, last - first);
  co_await claim.granted();
  co_await inner().discard(first, last - first);
}

Task<> AlignedFile::resize(uint64_t size, AllocationMode allocation_mode) {
  RangeLock::Claim claim(blocks_, align_down(std::min(size, this->size()), alignment_.block),
                         kEndOfAnyFile, RangeLock::kExclusive);
  co_await claim.granted();
  co_await inner().resize(size, allocation_mode);
}

}  // namespace diskport
