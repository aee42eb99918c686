#include "io/remote/rbd/rbd_location.h"

#include "io/async/runtime.h"
#include "io/local/process_lock.h"
#include "io/remote/rbd/rbd_device.h"
#include "io/remote/rbd/rbd_lock.h"
#include "io/remote/remote_location.h"

namespace diskport {
namespace {

// The lock is declared last so that it goes first.
struct LockedDevice {
  std::optional<RbdDevice> device;
  std::optional<ProcessLock> lock;
};

class RbdLocation final : public RemoteLocation {
 public:
  RbdLocation(RbdName name, std::chrono::seconds timeout)
      : RemoteLocation(name.text()), name_(std::move(name)), timeout_(timeout) {}

  Kind kind() const override { return Kind::kBlockDevice; }
  bool is_read_only() const override { return !name_.snapshot.empty(); }

  // Two clusters may have images of the same name.
  FileId id() const override {
    FileId id = name();
    for (const auto& [key, value] : name_.options) id += fmt::format(":{}={}", key, value);
    return id;
  }

  FileStamp stamp() const override {
    return ask(timeout_, [](const RbdLocation& self, const CancelFlag& /*is_abandoned*/) {
      return FileStamp{.size = self.open_image(RbdImage::Access::kPeek)->size()};
    });
  }

  bool is_lockable(bool /*for_writing*/) const override { return !is_being_written(); }
  bool is_being_written() const override {
    return !is_read_only() &&
           ask(timeout_ + kMaxAnswerTime,
               [](const RbdLocation& self, const CancelFlag& /*is_abandoned*/) {
                 return has_live_writer(*self.open_image(RbdImage::Access::kPeek));
               });
  }

  bool create_if_missing(uint64_t size) const override {
    return !is_read_only() &&
           ask(timeout_, [size](const RbdLocation& self, const CancelFlag& /*is_abandoned*/) {
             int default_order = 0;
             const int result = librbd().rbd_create(self.pool()->handle(), self.name_.image.c_str(),
                                                    size, &default_order);
             if (result < 0 && result != -EEXIST)
               fail_in_ceph(self.name_, -result, "create it", "`rbd create` may say more");
             return result >= 0;
           });
  }

  // REQUIRES: the calling thread has a Scheduler.
  std::shared_ptr<File> open(const FileOptions& options) const override {
    if (options.writable && is_read_only())
      fail(EROFS, "{}: a snapshot cannot be written to; give the image, or a clone", name());
    std::chrono::seconds limit = timeout_;
    if (options.locking == Locking::kOn)
      limit += options.writable ? kMaxTakeoverTime : kMaxAnswerTime;
    const auto job = [options](const RbdLocation& self, const CancelFlag& is_abandoned) {
      return self.open_device(options, is_abandoned);
    };
    return ask(limit, job, &Scheduler::current().runtime().is_stopping);
  }

 private:
  // Returns what `job` returns, unless that takes longer than `limit`.
  template <typename Job,
            typename Result = std::invoke_result_t<Job, const RbdLocation&, const CancelFlag&>>
  Result ask(std::chrono::seconds limit, Job job, const CancelFlag* is_stopping = nullptr) const {
    const auto result = std::make_shared<Result>();
    const auto self = std::static_pointer_cast<const RbdLocation>(shared_from_this());
    // Ceph gets a moment more, to report a time limit of its own.
    if (run_with_time_limit(
            limit + std::chrono::seconds(1), is_stopping,
            [=](const CancelFlag& is_abandoned) { *result = job(*self, is_abandoned); }))
      return std::move(*result);
    if (is_stopping != nullptr && *is_stopping)
      fail(ECANCELED, "{}: the server is stopping", name());
    fail_as_timed_out(name_, "open it");
  }

  std::shared_ptr<File> open_device(const FileOptions& options, const CancelFlag& cancel) const {
    using Access = RbdImage::Access;
    const Access to_read = options.locking == Locking::kOff ? Access::kPeek : Access::kRead;
    std::shared_ptr<const RbdImage> image = open_image(options.writable ? Access::kWrite : to_read);
    const auto opened = std::make_shared<LockedDevice>();
    // Unlike id(), this is the same however the cluster was named.
    if (takes_process_lock(options.locking))
      opened->lock.emplace(name() + " " + image->pool().cluster_id(), name(), options.writable);
    RbdDevice::Guards guards;
    if (!options.writable && options.locking != Locking::kOff)
      guards.pin = std::make_shared<RbdPin>(image, options.locking == Locking::kForceShare);
    if (options.locking == Locking::kOn && options.writable) {
      guards.lease = std::make_shared<RbdLease>(image);
      lock_for_writing(*image, cancel);
    } else if (options.locking == Locking::kOn && !is_read_only()) {
      require_no_live_writer(*image);
    }
    return {opened, &opened->device.emplace(std::move(image), std::move(guards), options.writable,
                                            timeout_)};
  }

  std::shared_ptr<const RadosPool> pool() const {
    const std::lock_guard lock(mutex_);
    if (!pool_) pool_ = std::make_shared<RadosPool>(name_, timeout_);
    return pool_;
  }

  std::shared_ptr<const RbdImage> open_image(RbdImage::Access access) const {
    return std::make_shared<RbdImage>(pool(), name_, access);
  }

  const RbdName name_;
  const std::chrono::seconds timeout_;
  mutable std::mutex mutex_;  // Guards pool_.
  mutable std::shared_ptr<const RadosPool> pool_;
};

}  // namespace

LocationPtr locate_rbd(RbdName name, const RemoteOptions& options, NamedBy named_by) {
  // Options can name local files and other clusters.
  if (named_by == NamedBy::kImage && !name.options.empty())
    fail(EPERM, "an RBD name inside an image must not have options");
  librbd();  // A missing library is reported now, with the name.
  return std::make_shared<RbdLocation>(std::move(name), options.timeout);
}

}  // namespace diskport
