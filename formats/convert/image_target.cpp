#include "formats/convert/target.h"

namespace diskport {
namespace {

// File systems make holes of no less than this.
constexpr uint64_t kLeastHole = 4 * kKiB;

class ImageTarget final : public ConversionTarget {
 public:
  ImageTarget(std::unique_ptr<UnpublishedImage> image, std::shared_ptr<Disk> disk)
      : image_(std::move(image)),
        disk_(std::move(disk)),
        hole_unit_(std::max(kLeastHole, disk_->chain().top().writer()->cluster_size())) {}

  // A new image reads as zeros, so those are left out.
  Task<> write(PartRange range) override {
    if (range.is_zero()) co_return;
    const ConstBytes bytes = range.bytes();
    Batch data;
    for (uint64_t done = 0; done < bytes.size();) {
      const GuestOffset offset = range.offset + done;
      const ConstBytes unit = bytes.subspan(
          done, std::min(bytes.size() - done, hole_unit_ - offset.within(hole_unit_)));
      if (!is_all_zero(unit)) data.add({range.part, offset, unit.size(), unit.data()});
      done += unit.size();
    }
    std::vector<Task<>> writes;
    writes.reserve(data.ranges.size());
    for (const PartRange& each : data.ranges)
      writes.push_back(disk_->write(each.offset, each.bytes()));
    co_await when_all(writes);
  }

  Task<> close() override { return disk_->close(); }
  void publish() override { image_->publish(); }

 private:
  const std::unique_ptr<UnpublishedImage> image_;
  const std::shared_ptr<Disk> disk_;
  const uint64_t hole_unit_;
};

}  // namespace

Task<TargetPtr> make_image_target(NewImage image, const Driver& driver, FileOptions file_options) {
  auto created = co_await UnpublishedImage::create(std::move(image), driver, file_options);
  std::shared_ptr<Disk> disk = co_await created->open();
  co_return std::make_unique<ImageTarget>(std::move(created), std::move(disk));
}

}  // namespace diskport
