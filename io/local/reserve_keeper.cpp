#include "io/local/reserve_keeper.h"

#include <sys/statvfs.h>

#include "io/async/offload.h"
#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport {

namespace {

constexpr uint64_t kMaxReserve = 256 * kMiB;

// Returns the size of the reserve, which is 0 on those FUSE file systems that report no size.
uint64_t require_reserve(const struct statvfs& status, uint64_t bytes, const std::string& name,
                         std::string_view remedy) {
  constexpr uint64_t kMaxShare = 20;
  const uint64_t reserve = std::min(kMaxReserve, status.f_blocks * status.f_frsize / kMaxShare);
  if (reserve != 0 && status.f_bavail * status.f_frsize < reserve + bytes) {
    fail(ENOSPC, "{}: its file system is nearly full, and the last {} are left to the guests; {}",
         name, human_size(reserve), remedy);
  }
  return reserve;
}

}  // namespace

void require_spare_room(const std::string& path, uint64_t bytes) {
  struct statvfs status{};
  statvfs(path.c_str(), &status);
  require_reserve(status, bytes, path, "free some space");
}

Task<> ReserveKeeper::take(uint64_t bytes) {
  constexpr uint64_t kLooksPerReserve = 16;
  if (allowance_.fetch_sub(static_cast<int64_t>(bytes)) >= static_cast<int64_t>(bytes)) co_return;
  struct statvfs status{};
  co_await run_blocking([&] { fstatvfs(place_.get(), &status); });
  const uint64_t reserve = require_reserve(status, bytes, name(), remedy_);
  allowance_ = static_cast<int64_t>((reserve != 0 ? reserve : kMaxReserve) / kLooksPerReserve);
}

Task<> ReserveKeeper::write(HostOffset offset, ConstBytes data) {
  co_await take(data.size());
  co_await inner().write(offset, data);
}

Task<> ReserveKeeper::resize(uint64_t size, AllocationMode allocation_mode) {
  if (allocation_mode == AllocationMode::kAllocated && size > inner().size())
    co_await take(size - inner().size());
  co_await inner().resize(size, allocation_mode);
}

}  // namespace diskport
