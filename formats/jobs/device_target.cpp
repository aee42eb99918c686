#include "formats/jobs/target.h"

#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

class DeviceTarget final : public RangeTarget {
 public:
  DeviceTarget(std::shared_ptr<File> device, uint64_t size)
      : device_(std::move(device)), size_(size) {}
  ~DeviceTarget() override {
    if (is_incomplete_)
      log::warning("{}: it has been partly overwritten; do not use its content", device_->name());
  }

  Task<bool> overwrites_data() override {
    const Buffer buffer(kMiB);
    for (HostOffset offset; offset.value() < size_;) {
      const FileExtent extent = co_await device_->extent_at(offset, size_ - offset.value());
      const HostOffset end = offset + extent.length;
      for (; !extent.is_hole && offset < end; offset += buffer.size()) {
        const Bytes old = buffer.bytes().first(std::min(buffer.size(), end - offset));
        co_await device_->read(offset, old);
        if (!is_all_zero(old)) co_return true;
      }
      offset = end;
    }
    co_return false;
  }

  Task<> write_range(PartRange range) override {
    is_incomplete_ = true;
    const HostOffset offset(range.offset.value());
    if (range.is_zero() || is_all_zero(range.bytes())) return zero(offset, range.length);
    return device_->write(offset, range.bytes());
  }

  Task<> close() override {
    co_await device_->sync();
    is_incomplete_ = false;
  }

 private:
  // An LVM thin volume has no fast way to zero, and writing zeros would allocate all of it. So what
  // reads as zeros already is left alone.
  Task<> zero(HostOffset offset, uint64_t length) {
    const bool is_zeroed = co_await device_->try_zero(offset, length, AllocationMode::kSparse);
    if (is_zeroed) co_return;
    const auto turn = co_await reading_.lock();
    const Buffer buffer(std::min(length, kMiB));
    for (uint64_t done = 0; done < length; done += buffer.size()) {
      const Bytes old = buffer.bytes().first(std::min(buffer.size(), length - done));
      co_await device_->read(offset + done, old);
      if (is_all_zero(old)) continue;
      zero_bytes(old);
      co_await device_->write(offset + done, old);
    }
  }

  const std::shared_ptr<File> device_;
  const uint64_t size_;    // How much of the device is overwritten.
  AsyncMutex reading_{8};  // Limits the buffers of zero().
  bool is_incomplete_ = false;
};

}  // namespace

void prepare_device(const Location& location, uint64_t size, bool overwrite) {
  const std::string& path = location.name();
  if (location.is_remote() && location.is_read_only())
    fail(EROFS, "{}: it can only be read; give a local file, an NBD export or an RBD image", path);
  if (location.create_if_missing(align_up(size, kSectorSize))) return;
  location.stamp();  // This fails if a remote device does not exist.
  if (!overwrite)
    fail(EEXIST, "{}: it is a block device; {} to overwrite it", path, Remedy::kOverwrite);
}

void require_device_size(const std::string& name, uint64_t size, uint64_t needed) {
  if (size < needed)
    fail(ENOSPC, "{}: it has {}, and the disk needs {}; enlarge it", name, size_text(size),
         size_text(needed));
}

TargetPtr make_device_target(const Location& location, const NewImage& image,
                             FileOptions file_options) {
  require_other_than(image.sources, location);
  image.create_options.require_all_taken("a block device");
  prepare_device(location, *image.size, image.overwrite);
  std::shared_ptr<File> device = open_to_overwrite(location, file_options);
  require_device_size(location.name(), device->size(), *image.size);
  return std::make_unique<DeviceTarget>(std::move(device), *image.size);
}

}  // namespace diskport
