#include "io/remote/rbd/rbd_pin.h"

#include "io/base/error.h"

namespace diskport {

RbdPin::RbdPin(std::shared_ptr<const RbdImage> image, bool accepts_writers)
    : image_(std::move(image)),
      header_(image_->header_name()),
      accepts_changes_(accepts_writers || !image_->name().snapshot.empty()),
      header_version_(image_->version_of(header_)),
      identity_(image_->identity()),
      size_(image_->size()) {
  // This covers the time between opening the image and reading the version.
  if (!still_exists()) fail(EIO, "{}: it has just been changed; try again", image_->name().text());
}

bool RbdPin::still_exists() const {
  try {
    const RbdImage now = image_->reopened();
    return now.identity() == identity_ && now.size() >= size_;
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;
    return false;
  }
}

void RbdPin::require_same_version() {
  const uint64_t version = image_->version_of(header_);
  if (version == header_version_) return;
  const std::string name = image_->name().text();
  if (!still_exists())
    fail(EIO, "{}: it has been shrunk or removed while it was open; restart diskport", name);
  if (!accepts_changes_) {
    fail(EIO,
         "{}: another client has locked or changed it while it was open; start again, and if it is "
         "in use, give a snapshot of it",
         name);
  }
  header_version_ = version;
}

}  // namespace diskport
