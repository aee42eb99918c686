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

  FileStamp stamp() const override { return {.size = open_image(false)->size()}; }
  bool is_lockable(bool /*for_writing*/) const override { return !is_being_written(); }
  bool is_being_written() const override {
    return !is_read_only() && has_live_writer(*open_image(false));
  }

  // REQUIRES: the calling thread has a Scheduler.
  std::shared_ptr<File> open(const FileOptions& options) const override {
    if (options.writable && is_read_only())
      fail(EROFS, "{}: a snapshot cannot be written to; give the image, or a clone", name());
    const auto opened = std::make_shared<LockedDevice>();
    if (options.locking == Locking::kOn || options.locking == Locking::kThisProcess)
      opened->lock.emplace(id(), name(), options.writable);
    std::unique_ptr<const RbdImage> image = open_image(options.writable);
    if (options.locking == Locking::kOn && options.writable) {
      lock_for_writing(*image, Scheduler::current().runtime().is_stopping);
    } else if (options.locking == Locking::kOn && !is_read_only()) {
      require_no_live_writer(*image);
    }
    return {opened, &opened->device.emplace(std::move(image), options.writable)};
  }

 private:
  std::unique_ptr<const RbdImage> open_image(bool writable) const {
    std::unique_lock lock(mutex_);
    if (!pool_) pool_ = std::make_shared<RadosPool>(name_, timeout_);
    lock.unlock();
    return std::make_unique<RbdImage>(pool_, name_, writable);
  }

  const RbdName name_;
  const std::chrono::seconds timeout_;
  mutable std::mutex mutex_;  // Guards pool_ until it is set, after which it does not change.
  mutable std::shared_ptr<const RadosPool> pool_;
};

}  // namespace

LocationPtr locate_rbd(std::string_view name, const RemoteOptions& options, NamedBy named_by) {
  RbdName parsed = RbdName::parse(name);
  // Options can name local files and other clusters.
  if (named_by == NamedBy::kImage && !parsed.options.empty())
    fail(EPERM, "an RBD name inside an image must not have options");
  librbd();  // A missing library is reported now, with the name.
  return std::make_shared<RbdLocation>(std::move(parsed), options.timeout);
}

}  // namespace diskport
