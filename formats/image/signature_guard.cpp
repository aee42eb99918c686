#include "formats/image/signature_guard.h"

#include "formats/image/registry.h"
#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport {

Task<bool> SignatureGuard::would_make_signature(HostOffset offset, ConstBytes data) {
  DISKPORT_SLOW_ASSERT(head_mutex_.is_held());
  ByteVector head = co_await read_head(inner());
  const Bytes changed = Bytes(head).subspan(offset.value());
  copy_bytes(data.first(std::min(data.size(), changed.size())), changed);
  co_return has_signature(head);
}

Task<> SignatureGuard::write(HostOffset offset, ConstBytes data) {
  return offset.value() < kProbeSize ? write_head(offset, data) : inner().write(offset, data);
}

Task<> SignatureGuard::write_head(HostOffset offset, ConstBytes data) {
  const auto guard = co_await head_mutex_.lock();
  const bool makes_signature = co_await would_make_signature(offset, data);
  if (makes_signature) {
    fail(EPERM,
         "{}: refused a write that would make this raw disk look like another format; "
         "{} to allow it",
         name(), Remedy::kRawFormat);
  }
  co_await inner().write(offset, data);
}

Task<bool> SignatureGuard::try_zero(HostOffset offset, uint64_t length,
                                    AllocationMode allocation_mode) {
  AsyncMutex::Guard guard;
  if (offset.value() < kProbeSize) {
    guard = co_await head_mutex_.lock();
    const ByteVector zeros(std::min(length, kProbeSize));
    const bool makes_signature = co_await would_make_signature(offset, zeros);
    if (makes_signature) co_return false;
  }
  co_return co_await inner().try_zero(offset, length, allocation_mode);
}

// Zeroing only part of the head could complete a signature, so such a discard leaves it alone.
Task<> SignatureGuard::discard(HostOffset offset, uint64_t length) {
  const HostOffset end = offset + length;
  if (offset.value() != 0 || length < kProbeSize) offset = std::max(offset, HostOffset(kProbeSize));
  AsyncMutex::Guard guard;
  if (offset.value() == 0) guard = co_await head_mutex_.lock();
  if (offset < end) co_await inner().discard(offset, end - offset);
}

}  // namespace diskport
