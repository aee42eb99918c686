#pragma once

#include "io/async/async_mutex.h"
#include "io/file/forwarding_file.h"

namespace diskport {

// Protects a raw disk whose format was probed. A guest that wrote a qcow2 header into it would
// choose the format and the backing file of the next open. So any change that would give the file a
// signature fails with EPERM.
class SignatureGuard final : public ForwardingFile {
 public:
  using ForwardingFile::ForwardingFile;

  Task<> write(HostOffset offset, ConstBytes data) override;
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override;
  Task<> discard(HostOffset offset, uint64_t length) override;

 private:
  Task<> write_head(HostOffset offset, ConstBytes data);
  Task<bool> would_make_signature(HostOffset offset, ConstBytes data);

  // Changes to the head take turns, or two harmless writes could add up to a signature.
  AsyncMutex head_mutex_;
};

}  // namespace diskport
