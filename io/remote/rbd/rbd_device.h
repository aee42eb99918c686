#pragma once

#include <atomic>
#include <chrono>

#include "io/async/async_mutex.h"
#include "io/async/worker_pool.h"
#include "io/base/host_range.h"
#include "io/remote/rbd/rbd_image.h"
#include "io/remote/remote_device.h"

namespace diskport {

// An RBD image as a block device, through librbd's asynchronous calls. Once it has lost the image's
// lock, every call fails.
class RbdDevice final : public RemoteDevice {
 public:
  RbdDevice(std::unique_ptr<const RbdImage> image, bool writable);

  Task<> sync(SyncSite site) override;

 private:
  using Clock = std::chrono::steady_clock;

  // Where a part of the image has objects. Asking Ceph costs the same for one extent as for many.
  struct Allocation {
    HostRange range;
    std::vector<HostRange> data;  // These are sorted, and do not touch.
    uint64_t changes = 0;         // The value of changes_ before Ceph was asked.
    Clock::time_point time;
  };

  Task<> send_read(HostOffset offset, Bytes into) override;
  Task<FileExtent> send_extent_query(HostOffset offset, uint64_t length) override;
  Task<> send_write(HostOffset offset, ConstBytes data) override;
  Task<bool> send_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override;
  Task<> send_discard(HostOffset offset, uint64_t length) override;

  // `start` begins a call of librbd with the completion that it is given. Returns the call's
  // result.
  template <typename Start>
  Task<int64_t> call(std::string_view action, Start start);
  template <typename Start>
  Task<> change(std::string_view action, Start start);
  void require_not_fenced() const;
  void check(int64_t result, std::string_view action);
  Allocation find_allocation(HostOffset offset);

  const std::unique_ptr<const RbdImage> image_;
  const bool writable_;
  const uint64_t allocation_span_;
  std::atomic<bool> is_fenced_ = false;
  std::atomic<bool> has_failed_sync_ = false;
  std::atomic<uint64_t> changes_ = 0;  // How many have ended.

  AsyncMutex allocation_mutex_;  // Guards allocation_.
  Allocation allocation_;
  // librbd has no asynchronous call for the allocation.
  WorkerPool allocation_thread_{1};
};

}  // namespace diskport
