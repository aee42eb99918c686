#pragma once

#include "io/remote/rbd/rbd_image.h"
#include "io/remote/rbd/time_limit.h"

namespace diskport {

// Ties a reader to the version of an image that it has opened. Ceph answers a read of a removed
// object with zeros, and announces changes only to users who may write. But taking the lock,
// resizing and removing all change the image's header before they change any data. So what has been
// read is right if the header is the same afterwards, or has changed for a harmless reason.
// The constructor and the destructor block.
class RbdPin {
 public:
  // Make it before the image is checked for writers. With `accepts_writers`, the image only has to
  // stay in existence.
  RbdPin(std::shared_ptr<const RbdImage> image, bool accepts_writers);

  // Fails if what has been read before this call may be of another version. Thread-safe.
  Task<> require_same_version(TimedCalls& calls);

 private:
  // What one version of the header tells of the image's users.
  struct Traces {
    uint64_t header_version = 0;
    bool is_locked = false;
    std::optional<uint64_t> object_map_version{};
    std::chrono::nanoseconds access_time{};
    std::chrono::nanoseconds modification_time{};

    bool rule_out_a_writer_since(const Traces& earlier) const;
  };

  // Returns nothing if the image has been shrunk or removed.
  std::optional<Traces> find_traces() const;
  void check_version();

  const std::shared_ptr<const RbdImage> image_;
  const std::string header_;
  const bool accepts_changes_;  // It does for a snapshot too, whose data cannot change.
  const std::string identity_;
  const uint64_t size_;
  std::atomic<uint64_t> requests_ = 0;  // How often a check has been asked for.
  std::mutex mutex_;                    // Guards the next two fields.
  uint64_t checked_requests_ = 0;
  Traces traces_;
  WorkerPool checker_{1};  // It comes last, because its jobs use the fields above.
};

}  // namespace diskport
