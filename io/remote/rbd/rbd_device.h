#pragma once

#include <atomic>
#include <chrono>

#include "io/async/async_mutex.h"
#include "io/async/worker_pool.h"
#include "io/base/host_range.h"
#include "io/remote/rbd/rbd_image.h"
#include "io/remote/rbd/rbd_lease.h"
#include "io/remote/rbd/rbd_pin.h"
#include "io/remote/rbd/read_merger.h"
#include "io/remote/rbd/time_limit.h"
#include "io/remote/remote_device.h"

namespace diskport {

// An RBD image as a block device, through librbd's asynchronous calls. Once it has lost the image's
// lock, every call fails.
class RbdDevice final : public RemoteDevice {
 public:
  struct Guards {
    std::shared_ptr<RbdLease> lease;  // For a writer that has the lock.
    std::shared_ptr<RbdPin> pin;      // For a reader.
  };

  // These may block.
  RbdDevice(std::shared_ptr<const RbdImage> image, Guards guards, bool writable,
            std::chrono::seconds timeout);
  ~RbdDevice() override;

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

  Task<> scatter_read(HostOffset offset, std::span<const Bytes> into);
  Task<> change(std::string_view action, HostRange range, TimedCalls::Start start);
  Task<> wait_until_safe_to_change(std::string_view action, HostRange range);
  void require_lock_not_lost() const;
  void check(std::optional<int64_t> result, std::string_view action);
  Task<> require_still_whole();
  Allocation find_allocation(HostOffset offset);

  std::shared_ptr<const RbdImage> image_;
  Guards guards_;
  const bool writable_;
  const std::chrono::seconds timeout_;
  const uint64_t allocation_span_;
  TimedCalls calls_{timeout_};
  ReadMerger reads_{[this](HostOffset offset, std::span<const Bytes> into) {
    return scatter_read(offset, into);
  }};
  std::atomic<bool> has_lost_lock_ = false;
  std::atomic<bool> has_failed_sync_ = false;
  std::atomic<uint64_t> changes_ = 0;  // How many have ended.

  std::atomic<uint64_t> checked_header_changes_ = 0;

  AsyncMutex allocation_mutex_;  // Guards allocation_.
  Allocation allocation_;
  // This is for the questions that librbd has no asynchronous call for.
  WorkerPool question_threads_{2};
};

}  // namespace diskport
