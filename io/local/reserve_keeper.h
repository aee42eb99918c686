#pragma once

#include <atomic>

#include "io/base/unique_fd.h"
#include "io/file/forwarding_file.h"

namespace diskport {

// A file that fails with ENOSPC a little before its file system is full. A copy of a disk in use
// must not take the last of the space, since the disk's own image may be there too.
class ReserveKeeper final : public ForwardingFile {
 public:
  // `place` is any open file of the same file system, and `remedy` is for the error.
  ReserveKeeper(std::shared_ptr<File> file, UniqueFd place, std::string remedy)
      : ForwardingFile(std::move(file)), place_(std::move(place)), remedy_(std::move(remedy)) {}

  Task<> write(HostOffset offset, ConstBytes data) override;
  Task<> resize(uint64_t size, AllocationMode allocation_mode) override;

 private:
  Task<> take(uint64_t bytes);

  const UniqueFd place_;
  const std::string remedy_;
  std::atomic<int64_t> allowance_ = 0;  // What may be taken before the next look at the free space.
};

// Fails as that would, if the file at `path` were to grow by `bytes`. May block.
void require_spare_room(const std::string& path, uint64_t bytes);

}  // namespace diskport
