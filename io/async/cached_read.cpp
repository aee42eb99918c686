#include "io/async/cached_read.h"

#include <sys/uio.h>

#include <cerrno>

namespace diskport {

bool CachedRead::await_suspend(std::coroutine_handle<> task) {
  constexpr size_t kMaxBatchedSize = 16 * kKiB;
  if (into.size() <= kMaxBatchedSize && Scheduler::current().engine().try_batch(*this)) {
    waiter = Waiter(task);
    return true;
  }
  run_alone();
  return false;
}

void CachedRead::run_alone() {
  const iovec vector{into.data(), into.size()};
  result = preadv2(fd, &vector, 1, static_cast<off_t>(offset), RWF_NOWAIT);
  if (result < 0) result = -errno;
}

}  // namespace diskport
