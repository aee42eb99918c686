#include "io/file/file.h"

#include "io/base/assert.h"
#include "io/base/buffer.h"
#include "io/base/error.h"

namespace diskport {

Task<FileExtent> File::extent_at(HostOffset /*offset*/, uint64_t length) {
  co_return FileExtent{.length = length, .is_hole = false};
}

ReadableExtent File::readable_extent(HostOffset offset, uint64_t length) const {
  const uint64_t end = size();
  if (offset.value() >= end) return {.length = length, .is_lost = true};
  return {.length = std::min(length, end - offset.value()), .is_lost = false};
}

Task<> File::prefetch(HostOffset /*offset*/, uint64_t /*length*/) { co_return; }

Task<bool> File::try_splice(HostOffset /*offset*/, uint64_t /*length*/, Pipe& /*pipe*/) {
  co_return false;
}

Task<bool> File::try_detach_spliced(HostOffset /*offset*/, uint64_t /*length*/) { co_return true; }

Task<> File::write(HostOffset /*offset*/, ConstBytes /*data*/) { refuse_change(); }

Task<bool> File::try_zero(HostOffset /*offset*/, uint64_t /*length*/,
                          AllocationMode /*allocation_mode*/) {
  co_return false;
}

Task<> File::discard(HostOffset /*offset*/, uint64_t /*length*/) { co_return; }

Task<> File::resize(uint64_t /*size*/, AllocationMode /*allocation_mode*/) { refuse_change(); }

Task<> File::sync(SyncSite /*site*/) { co_return; }

void File::refuse_change() const { fail(EROFS, "{}: the file is read-only", name()); }

Task<> File::read(HostOffset offset, Bytes into) {
  const size_t got = co_await read_some(offset, into);
  if (got < into.size()) {
    fail_as<Damage>(
        "{}: the file ends before byte {}; it has been cut short, so use a complete copy", name(),
        offset + into.size());
  }
}

Task<> File::zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) {
  if (length == 0) co_return;
  const bool zeroed = co_await try_zero(offset, length, allocation_mode);
  if (!zeroed) co_await write_zeros(offset, length);
}

Task<> File::write_zeros_at_edges(HostOffset offset, uint64_t length, uint64_t unit) {
  const HostOffset end = offset + length;
  DISKPORT_ASSERT(offset.aligned_up(unit) < end.aligned_down(unit));
  co_await write_zeros(offset, offset.aligned_up(unit) - offset);
  co_await write_zeros(end.aligned_down(unit), end.within(unit));
}

Task<> File::write_zeros(HostOffset offset, uint64_t length) {
  if (length == 0) co_return;
  const Buffer zeros(std::min(length, 256 * kKiB));
  zero_bytes(zeros.bytes());
  for (uint64_t done = 0; done < length; done += zeros.size()) {
    co_await write(offset + done, zeros.bytes().first(std::min(zeros.size(), length - done)));
  }
}

}  // namespace diskport
