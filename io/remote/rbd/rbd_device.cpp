#include "io/remote/rbd/rbd_device.h"

#include <algorithm>

#include "io/async/offload.h"
#include "io/file/location.h"
#include "io/remote/client_loop.h"

namespace diskport {
namespace {

constexpr uint64_t kMaxRbdPayload = 32 * kMiB;
// With fast-diff, the allocation comes from one map. Without it, each object has to be asked.
constexpr uint64_t kSpanWithFastDiff = 16 * kGiB;
constexpr uint64_t kSpanWithoutFastDiff = 256 * kMiB;
// Without the lock, others may change the image, so what is known of it must not get old.
constexpr std::chrono::seconds kAllocationLifetime{1};
// Ceph reports a client on the blocklist with this code.
constexpr int kBlocklisted = ESHUTDOWN;

void wake_on_completion(rbd_completion_t /*completion*/, void* waiter) {
  static_cast<Waiter*>(waiter)->wake();
}

int note_rbd_extent(uint64_t offset, size_t length, int exists, void* data) {
  if (exists != 0)
    static_cast<std::vector<HostRange>*>(data)->push_back({HostOffset(offset), length});
  return 0;
}

// The extents of a clone and of its parent may overlap, and come in any order.
std::vector<HostRange> merged(std::vector<HostRange> ranges) {
  std::ranges::sort(ranges);
  std::vector<HostRange> result;
  for (const HostRange& range : ranges) {
    if (result.empty() || result.back().end() < range.offset) {
      result.push_back(range);
    } else {
      result.back().length = std::max(result.back().end(), range.end()) - result.back().offset;
    }
  }
  return result;
}

}  // namespace

RbdDevice::RbdDevice(std::unique_ptr<const RbdImage> image, bool writable)
    : RemoteDevice(image->name().text(), image->size(), kMaxRbdPayload, writable),
      image_(std::move(image)),
      writable_(writable),
      allocation_span_(image_->has_feature(RBD_FEATURE_FAST_DIFF) ? kSpanWithFastDiff
                                                                  : kSpanWithoutFastDiff) {}

void RbdDevice::require_not_fenced() const {
  if (!is_fenced_) return;
  fail(EIO,
       "{}: Ceph has fenced this server, and another may have taken the image over; restart "
       "diskport to serve it from here again",
       name());
}

// A writer that has lost the lock must never get it back by itself, since what it knows of the
// image may be out of date.
void RbdDevice::check(int64_t result, std::string_view action) {
  if (result == -kBlocklisted || (result == -EROFS && writable_)) is_fenced_ = true;
  require_not_fenced();
  try {
    image_->check(result, action);
  } catch (const Error& error) {
    // Only a full pool is the client's concern.
    fail(is_out_of_space(error) ? ENOSPC : EIO, "{}", error.what());
  }
}

template <typename Start>
Task<int64_t> RbdDevice::call(std::string_view action, Start start) {
  require_not_fenced();
  Waiter caller;
  rbd_completion_t completion = nullptr;
  librbd().rbd_aio_create_completion(&caller, wake_on_completion, &completion);
  int64_t result = 0;
  const auto submit = [&](Waiter waiter) {
    caller = waiter;
    result = start(completion);
    if (result < 0) caller.wake();
  };
  co_await Suspend(submit);
  if (result >= 0) result = librbd().rbd_aio_get_return_value(completion);
  librbd().rbd_aio_release(completion);
  check(result, action);
  co_return result;
}

// A change that fails may have been carried out in part, so it counts too.
template <typename Start>
Task<> RbdDevice::change(std::string_view action, Start start) {
  int64_t result = 0;
  const std::exception_ptr failure = co_await failure_of(assign(result, call(action, start)));
  ++changes_;
  if (failure) std::rethrow_exception(failure);
}

Task<> RbdDevice::send_read(HostOffset offset, Bytes into) {
  const int64_t got = co_await call("read it", [&](rbd_completion_t completion) {
    return librbd().rbd_aio_read(image_->handle(), offset.value(), into.size(),
                                 reinterpret_cast<char*>(into.data()), completion);
  });
  if (static_cast<uint64_t>(got) != into.size())
    fail(EIO, "{}: it has been shrunk while it was open; restart diskport", name());
}

Task<> RbdDevice::send_write(HostOffset offset, ConstBytes data) {
  return change("write to it", [=, this](rbd_completion_t completion) {
    return librbd().rbd_aio_write(image_->handle(), offset.value(), data.size(),
                                  as_text(data).data(), completion);
  });
}

// librbd allocates zeros only by writing them.
Task<bool> RbdDevice::send_zero(HostOffset offset, uint64_t length,
                                AllocationMode allocation_mode) {
  if (allocation_mode == AllocationMode::kAllocated) co_return false;
  co_await change("zero it", [&](rbd_completion_t completion) {
    return librbd().rbd_aio_write_zeroes(image_->handle(), offset.value(), length, completion, 0,
                                         0);
  });
  co_return true;
}

Task<> RbdDevice::send_discard(HostOffset offset, uint64_t length) {
  return change("discard from it", [=, this](rbd_completion_t completion) {
    return librbd().rbd_aio_discard(image_->handle(), offset.value(), length, completion);
  });
}

Task<> RbdDevice::sync(SyncSite /*site*/) {
  if (!writable_) co_return;
  require_not_fenced();
  if (has_failed_sync_)
    fail(EIO, "{}: a flush has failed, so unflushed writes may be lost; restart diskport", name());
  int64_t result = 0;
  const auto flush = [this](rbd_completion_t completion) {
    return librbd().rbd_aio_flush(image_->handle(), completion);
  };
  if (const auto failure = co_await failure_of(assign(result, call("flush it", flush)))) {
    has_failed_sync_ = true;
    std::rethrow_exception(failure);
  }
}

RbdDevice::Allocation RbdDevice::find_allocation(HostOffset offset) {
  const HostOffset start = offset.aligned_down(allocation_span_);
  const HostRange range{start, std::min(allocation_span_, size() - start.value())};
  const uint64_t changes = changes_;
  std::vector<HostRange> data;
  check(
      librbd().rbd_diff_iterate2(image_->handle(), nullptr, start.value(), range.length,
                                 /*include_parent=*/1, /*whole_object=*/1, note_rbd_extent, &data),
      "get its allocation");
  return {range, merged(std::move(data)), changes, Clock::now()};
}

Task<FileExtent> RbdDevice::send_extent_query(HostOffset offset, uint64_t length) {
  const uint64_t changes = changes_;
  const auto guard = co_await allocation_mutex_.lock();
  require_not_fenced();
  if (offset < allocation_.range.offset || offset >= allocation_.range.end() ||
      allocation_.changes < changes || Clock::now() - allocation_.time > kAllocationLifetime) {
    allocation_ = co_await offload(allocation_thread_, [&] { return find_allocation(offset); });
  }
  const auto next = std::ranges::upper_bound(allocation_.data, offset, {}, &HostRange::end);
  const bool is_hole = next == allocation_.data.end() || offset < next->offset;
  HostOffset end = allocation_.range.end();
  if (next != allocation_.data.end()) end = std::min(end, is_hole ? next->offset : next->end());
  co_return FileExtent{.length = std::min(length, end - offset), .is_hole = is_hole};
}

}  // namespace diskport
