#include "io/remote/rbd/rbd_lease.h"

namespace diskport {

RbdLease::RbdLease(std::shared_ptr<const RbdImage> image)
    : image_(std::move(image)), header_(image_->header_name()) {
  image_->check(librbd().rados_watch2(image_->pool().handle(), header_.c_str(), &watch_,
                                      on_notification, on_end, this),
                "watch it");
}

RbdLease::~RbdLease() {
  librbd().rados_unwatch2(image_->pool().handle(), watch_);
  librbd().rados_watch_flush(image_->pool().cluster());
}

RbdLease::State RbdLease::state() const {
  // librados confirms a watch every 5 seconds, and by default Ceph ends one after 30.
  constexpr int kMaxAgeMilliseconds = 15'000;
  const int age = librbd().rados_watch_check(image_->pool().handle(), watch_);
  if (is_lost_ || age < 0) return State::kLost;
  return age > kMaxAgeMilliseconds ? State::kUnconfirmed : State::kHeld;
}

// The sender waits for every watch to answer.
void RbdLease::on_notification(void* lease, uint64_t notification, uint64_t watch,
                               uint64_t /*sender*/, void* /*data*/, size_t /*size*/) {
  const RbdLease& self = *static_cast<RbdLease*>(lease);
  librbd().rados_notify_ack(self.image_->pool().handle(), self.header_.c_str(), notification, watch,
                            nullptr, 0);
}

void RbdLease::on_end(void* lease, uint64_t /*watch*/, int /*error*/) {
  RbdLease& self = *static_cast<RbdLease*>(lease);
  if (self.is_lost_.exchange(true)) return;
  self.releasing_ =
      std::jthread([&self](const std::stop_token& stop) { self.keep_released(stop); });
}

// librbd takes the lock anew at a time of its own, so a single release may come too early.
void RbdLease::keep_released(const std::stop_token& stop) const {
  constexpr std::chrono::milliseconds kInterval{200};
  while (!stop.stop_requested()) {
    int is_owner = 0;
    librbd().rbd_is_exclusive_lock_owner(image_->handle(), &is_owner);
    if (is_owner != 0) librbd().rbd_lock_release(image_->handle());
    std::this_thread::sleep_for(kInterval);
  }
}

}  // namespace diskport
