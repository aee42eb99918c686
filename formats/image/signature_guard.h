#pragma once

#include "io/async/async_mutex.h"
#include "io/file/forwarding_file.h"
#include "io/file/location.h"

namespace diskport {

// Protects a raw disk whose format was probed. A guest that wrote a qcow2 header into it would
// choose the format and the backing file of the next open. So any change that would make the next
// open take the file for something else fails with EPERM.
class SignatureGuard final : public ForwardingFile {
 public:
  // The names of `location` decide what the next open heeds.
  SignatureGuard(std::shared_ptr<File> file, const Location& location);

  Task<> write(HostOffset offset, ConstBytes data) override;
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override;
  Task<> discard(HostOffset offset, uint64_t length) override;

 private:
  HostOffset tail_start() const;
  Task<> write_at_end(HostOffset offset, ConstBytes data);
  Task<bool> would_make_signature(HostOffset offset, ConstBytes data);

  const bool heeds_strong_signatures_;
  const bool heeds_weak_signatures_;
  const std::string suffix_;
  // Changes to the two ends take turns, or two harmless writes could add up to a signature.
  AsyncMutex ends_mutex_;
};

}  // namespace diskport
