#pragma once

#include "io/remote/rbd/rbd_image.h"

namespace diskport {

// Ties a reader to the version of an image that it has opened. Ceph answers a read of a removed
// object with zeros, and announces changes only to users who may write. But taking the lock,
// resizing and removing all change the image's header before they change any data. So what has been
// read is right if the header is the same afterwards. The calls block.
class RbdPin {
 public:
  // Make it before the image is checked for writers. With `accepts_writers`, the image only has to
  // stay in existence.
  RbdPin(std::shared_ptr<const RbdImage> image, bool accepts_writers);

  // Fails if what has been read before this call may be of another version. Thread-safe.
  void require_same_version();

 private:
  bool still_exists() const;

  const std::shared_ptr<const RbdImage> image_;
  const std::string header_;
  const bool accepts_changes_;  // It does for a snapshot too, whose data cannot change.
  std::atomic<uint64_t> header_version_;
  const std::string identity_;
  const uint64_t size_;
};

}  // namespace diskport
