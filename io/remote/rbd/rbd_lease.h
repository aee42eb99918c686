#pragma once

#include <atomic>
#include <thread>

#include "io/remote/rbd/rbd_image.h"

namespace diskport {

// Tells a writer whether it has had the image's lock without a break. librbd takes a lost lock anew
// without a word, once nobody has it. But a lock can be broken only after its holder's watch has
// ended, or by fencing, which ends that too. So this keeps a watch that is never renewed.
class RbdLease {
 public:
  enum class State : uint8_t { kHeld, kUnconfirmed, kLost };

  // Make it before the lock is taken. It may block, and so may the destructor.
  explicit RbdLease(std::shared_ptr<const RbdImage> image);
  RbdLease(const RbdLease&) = delete;
  RbdLease& operator=(const RbdLease&) = delete;
  ~RbdLease();

  // It is kUnconfirmed if Ceph has not been heard from for a while, as after this process has been
  // stopped. Thread-safe, and does not block.
  State state() const;

 private:
  static void on_notification(void* lease, uint64_t notification, uint64_t watch, uint64_t sender,
                              void* data, size_t size);
  static void on_end(void* lease, uint64_t watch, int error);
  void keep_released(const std::stop_token& stop) const;

  const std::shared_ptr<const RbdImage> image_;
  const std::string header_;
  uint64_t watch_ = 0;
  std::atomic<bool> is_lost_ = false;
  std::jthread releasing_;  // It gives up the lock that librbd takes anew, for the next writer.
};

}  // namespace diskport
