#include "io/remote/remote_device.h"

#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport {

void RemoteDevice::require_changeable(HostOffset offset, uint64_t length) const {
  if (!writable_) fail(EROFS, "{}: it is open read-only", name_);
  if (!fits(offset.value(), length, size_)) {
    fail(ENOSPC,
         "{}: the device has only {}; enlarge it on its server, as with `rbd resize`, and open it "
         "again",
         name_, size_text(size_));
  }
}

Task<size_t> RemoteDevice::read_some(HostOffset offset, Bytes into) {
  const uint64_t length = length_within(offset, into.size());
  for (uint64_t done = 0; done < length; done += max_payload_)
    co_await send_read(offset + done, into.subspan(done, std::min(max_payload_, length - done)));
  co_return length;
}

Task<FileExtent> RemoteDevice::extent_at(HostOffset offset, uint64_t length) {
  const uint64_t within = std::min(length_within(offset, length), kMaxSpan);
  if (within == 0) return File::extent_at(offset, length);
  return send_extent_query(offset, within);
}

Task<> RemoteDevice::write(HostOffset offset, ConstBytes data) {
  require_changeable(offset, data.size());
  for (uint64_t done = 0; done < data.size(); done += max_payload_)
    co_await send_write(offset + done,
                        data.subspan(done, std::min(max_payload_, data.size() - done)));
}

Task<bool> RemoteDevice::try_zero(HostOffset offset, uint64_t length,
                                  AllocationMode allocation_mode) {
  require_changeable(offset, length);
  for (uint64_t done = 0; done < length; done += kMaxSpan) {
    const uint64_t step = std::min(kMaxSpan, length - done);
    const bool is_zeroed = co_await send_zero(offset + done, step, allocation_mode);
    // Only a refusal of the first request leaves the range unchanged.
    if (!is_zeroed && done == 0) co_return false;
    if (!is_zeroed) co_await write_zeros(offset + done, step);
  }
  co_return true;
}

Task<> RemoteDevice::discard(HostOffset offset, uint64_t length) {
  require_changeable(HostOffset(0), 0);
  length = length_within(offset, length);
  for (uint64_t done = 0; done < length; done += kMaxSpan)
    co_await send_discard(offset + done, std::min(kMaxSpan, length - done));
}

Task<> RemoteDevice::resize(uint64_t size, AllocationMode /*allocation_mode*/) {
  require_changeable(HostOffset(0), size);
  co_return;
}

}  // namespace diskport
