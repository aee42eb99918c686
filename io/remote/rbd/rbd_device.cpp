#include "io/remote/rbd/rbd_device.h"

#include <algorithm>

#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/file/location.h"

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

[[noreturn]] void fail_as_shrunk(const std::string& name) {
  fail(EIO, "{}: it has been shrunk or removed while it was open; restart diskport", name);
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

RbdDevice::RbdDevice(std::shared_ptr<const RbdImage> image, Guards guards, bool writable,
                     std::chrono::seconds timeout)
    : RemoteDevice(image->name().text(), image->size(), kMaxRbdPayload, writable),
      image_(std::move(image)),
      guards_(std::move(guards)),
      writable_(writable),
      timeout_(timeout),
      allocation_span_(image_->has_feature(RBD_FEATURE_FAST_DIFF) ? kSpanWithFastDiff
                                                                  : kSpanWithoutFastDiff) {
  if (writable_ && image_->setting("rbd_cache") == "true") {
    fail(EINVAL,
         "{}: rbd_cache is turned on for it, so a crash would lose answered writes; turn it off "
         "where `rbd config image list {}` shows it",
         name(), shell_word(image_->name().image_spec()));
  }
}

// NOLINTNEXTLINE(bugprone-exception-escape): only starting a thread can fail
RbdDevice::~RbdDevice() {
  // The job has the last reference, so the image is closed as the job ends.
  if (!run_with_time_limit(
          timeout_, nullptr,
          [image = std::move(image_), guards = std::move(guards_)](const CancelFlag&) {}))
    log::warning("{}: closing it has timed out, so Ceph will release its lock", name());
}

void RbdDevice::require_lock_not_lost() const {
  if (!has_lost_lock_ && (!guards_.lease || guards_.lease->state() != RbdLease::State::kLost))
    return;
  fail(EIO,
       "{}: this server has been fenced or cut off, and so has lost the image's lock; to serve it "
       "from here again, stop any other client and restart diskport",
       name());
}

// A writer that has lost the lock must never get it back by itself, since what it knows of the
// image may be out of date.
void RbdDevice::check(std::optional<int64_t> result, std::string_view action) {
  if (result == -kBlocklisted || (result == -EROFS && writable_)) has_lost_lock_ = true;
  require_lock_not_lost();
  if (!result) fail_as_timed_out(image_->name(), action);
  try {
    image_->check(*result, action);
  } catch (const Error& error) {
    // A hypervisor pauses its guest on ENOSPC. Any other code would look like the client's mistake.
    throw Error(result == -ENOSPC || result == -EDQUOT ? ENOSPC : EIO, error.message());
  }
}

Task<> RbdDevice::wait_until_safe_to_change(std::string_view action, HostRange range) {
  constexpr std::chrono::milliseconds kCheckInterval{10};
  const Clock::time_point deadline = Clock::now() + timeout_;
  const auto pause = [=] { std::this_thread::sleep_for(kCheckInterval); };
  while (calls_.may_still_change(range) ||
         (guards_.lease && guards_.lease->state() == RbdLease::State::kUnconfirmed)) {
    if (Clock::now() > deadline) fail_as_timed_out(image_->name(), action);
    co_await offload(question_threads_, pause);
  }
}

Task<> RbdDevice::change(std::string_view action, HostRange range, TimedCalls::Start start) {
  co_await wait_until_safe_to_change(action, range);
  require_lock_not_lost();
  const std::optional<int64_t> result = co_await calls_.perform(std::move(start), {}, range);
  // A change that fails may have been carried out in part, so it counts too.
  ++changes_;
  check(result, action);
}

// Ceph answers a read of a removed object with zeros. So after any change to the header, no answer
// counts until the image is known to have its size still.
Task<> RbdDevice::require_still_whole() {
  if (guards_.pin) co_return co_await guards_.pin->require_same_version(calls_);
  const uint64_t changes = image_->header_changes();
  if (changes == checked_header_changes_) co_return;
  const auto current_size = std::make_shared<uint64_t>();
  const auto ask = [this, current_size] {
    return run_with_time_limit(
        timeout_, nullptr,
        [current_size, image = image_](const CancelFlag&) { *current_size = image->size(); });
  };
  const bool is_in_time = co_await offload(question_threads_, ask);
  if (!is_in_time) fail_as_timed_out(image_->name(), "get its size");
  if (*current_size < size()) fail_as_shrunk(name());
  checked_header_changes_ = changes;
}

// The check is outside the merger, so that the next reads go ahead while it waits.
Task<> RbdDevice::send_read(HostOffset offset, Bytes into) {
  co_await reads_.read(offset, into);
  co_await require_still_whole();
}

Task<> RbdDevice::scatter_read(HostOffset offset, std::span<const Bytes> into) {
  size_t length = 0;
  const auto start = [&](rbd_completion_t completion, Bytes buffer) {
    length = buffer.size();
    return librbd().rbd_aio_read(image_->handle(), offset.value(), buffer.size(),
                                 reinterpret_cast<char*>(buffer.data()), completion);
  };
  require_lock_not_lost();
  const std::optional<int64_t> got = co_await calls_.perform(start, into);
  check(got, "read it");
  if (static_cast<size_t>(*got) != length) fail_as_shrunk(name());
}

Task<> RbdDevice::send_write(HostOffset offset, ConstBytes data) {
  return change(
      "write to it", {offset, data.size()}, [=, this](rbd_completion_t completion, Bytes /*none*/) {
        return librbd().rbd_aio_write(image_->handle(), offset.value(), data.size(),
                                      reinterpret_cast<const char*>(data.data()), completion);
      });
}

// librbd allocates zeros only by writing them.
Task<bool> RbdDevice::send_zero(HostOffset offset, uint64_t length,
                                AllocationMode allocation_mode) {
  if (allocation_mode == AllocationMode::kAllocated) co_return false;
  const auto start = [=, this](rbd_completion_t completion, Bytes /*none*/) {
    return librbd().rbd_aio_write_zeroes(image_->handle(), offset.value(), length, completion, 0,
                                         0);
  };
  co_await change("zero it", {offset, length}, start);
  co_return true;
}

Task<> RbdDevice::send_discard(HostOffset offset, uint64_t length) {
  return change(
      "discard from it", {offset, length}, [=, this](rbd_completion_t completion, Bytes /*none*/) {
        return librbd().rbd_aio_discard(image_->handle(), offset.value(), length, completion);
      });
}

// A flush that times out has dropped nothing, so unlike one that fails, it may be tried again.
Task<> RbdDevice::sync(SyncSite /*site*/) {
  if (!writable_) co_return;
  require_lock_not_lost();
  const auto start = [this](rbd_completion_t completion, Bytes /*none*/) {
    return librbd().rbd_aio_flush(image_->handle(), completion);
  };
  const std::optional<int64_t> result = co_await calls_.perform(start, {});
  if (result && *result < 0) has_failed_sync_ = true;
  check(result, "flush it");
  if (has_failed_sync_)
    fail(EIO, "{}: a flush has failed, so unflushed writes may be lost; restart diskport", name());
}

RbdDevice::Allocation RbdDevice::find_allocation(HostOffset offset) {
  struct Answer {
    int result = 0;
    std::vector<HostRange> data;
  };
  const HostOffset start = offset.aligned_down(allocation_span_);
  const HostRange range{start, std::min(allocation_span_, size() - start.value())};
  const uint64_t changes = changes_;
  // librbd 16 divides by zero if it is asked about an image that is being imported.
  if (image_->has_feature(RBD_FEATURE_MIGRATING)) return {range, {range}, changes, Clock::now()};
  const auto answer = std::make_shared<Answer>();
  const bool is_in_time =
      run_with_time_limit(timeout_, nullptr, [=, image = image_](const CancelFlag&) {
        answer->result = librbd().rbd_diff_iterate2(
            image->handle(), nullptr, start.value(), range.length,
            /*include_parent=*/1, /*whole_object=*/1, note_rbd_extent, &answer->data);
      });
  check(is_in_time ? std::optional<int64_t>(answer->result) : std::nullopt, "get its allocation");
  return {range, merged(std::move(answer->data)), changes, Clock::now()};
}

Task<FileExtent> RbdDevice::send_extent_query(HostOffset offset, uint64_t length) {
  const uint64_t changes = changes_;
  const Clock::time_point queued = Clock::now();
  const auto guard = co_await allocation_mutex_.lock();
  require_lock_not_lost();
  if (Clock::now() - queued > timeout_) fail_as_timed_out(image_->name(), "get its allocation");
  if (offset < allocation_.range.offset || offset >= allocation_.range.end() ||
      allocation_.changes < changes || Clock::now() - allocation_.time > kAllocationLifetime) {
    allocation_ = co_await offload(question_threads_, [&] { return find_allocation(offset); });
  }
  co_await require_still_whole();
  const auto next = std::ranges::upper_bound(allocation_.data, offset, {}, &HostRange::end);
  const bool is_hole = next == allocation_.data.end() || offset < next->offset;
  HostOffset end = allocation_.range.end();
  if (next != allocation_.data.end()) end = std::min(end, is_hole ? next->offset : next->end());
  co_return FileExtent{.length = std::min(length, end - offset), .is_hole = is_hole};
}

}  // namespace diskport
