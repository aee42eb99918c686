#include "formats/image/signature_guard.h"

#include "formats/image/other_files.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport {

namespace {

// Applies a write to the copy of a sector, as far as the two overlap.
void apply_write(HostOffset offset, ConstBytes data, HostOffset sector_start, Bytes sector) {
  const HostOffset from = std::max(offset, sector_start);
  const HostOffset to = std::min(offset + data.size(), sector_start + sector.size());
  if (from < to)
    copy_bytes(data.subspan(from - offset, to - from), sector.subspan(from - sector_start));
}

}  // namespace

SignatureGuard::SignatureGuard(std::shared_ptr<File> file, const Location& location)
    : ForwardingFile(std::move(file)),
      heeds_strong_signatures_(location.is_range() || !is_named_raw(location.canonical_name()) ||
                               !is_aligned(size(), kSectorSize)),
      heeds_weak_signatures_(heeds_strong_signatures_ && may_heed_weak_signatures(location)),
      suffix_(suffix_of(location.name())) {}

HostOffset SignatureGuard::tail_start() const {
  return HostOffset(size() - std::min<uint64_t>(size(), kProbeSize));
}

Task<bool> SignatureGuard::would_make_signature(HostOffset offset, ConstBytes data) {
  DISKPORT_SLOW_ASSERT(ends_mutex_.is_held());
  ByteVector head = co_await read_head(inner());
  apply_write(offset, data, HostOffset(0), head);
  if (heeds_strong_signatures_ && has_strong_signature(head)) co_return true;
  if (!other_content_of(head, size(), suffix_).empty()) co_return true;
  if (!heeds_weak_signatures_) co_return false;
  ByteVector tail = co_await read_tail(inner());
  apply_write(offset, data, tail_start(), tail);
  co_return &guess_format(head, tail) != &raw_driver();
}

Task<> SignatureGuard::write(HostOffset offset, ConstBytes data) {
  const bool is_at_end = offset.value() < kProbeSize ||
                         (heeds_weak_signatures_ && offset + data.size() > tail_start());
  return is_at_end ? write_at_end(offset, data) : inner().write(offset, data);
}

Task<> SignatureGuard::write_at_end(HostOffset offset, ConstBytes data) {
  const auto guard = co_await ends_mutex_.lock();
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
    guard = co_await ends_mutex_.lock();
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
  if (offset.value() == 0) guard = co_await ends_mutex_.lock();
  if (offset < end) co_await inner().discard(offset, end - offset);
}

}  // namespace diskport
