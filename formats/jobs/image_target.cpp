#include "formats/jobs/disk_filler.h"
#include "formats/jobs/target.h"

namespace diskport {
namespace {

class ImageTarget final : public ConversionTarget {
 public:
  ImageTarget(std::unique_ptr<UnpublishedImage> image, std::shared_ptr<Disk> disk,
              DiskFiller::Options options)
      : image_(std::move(image)), filler_(std::move(disk), options) {}

  Task<> write(std::span<const PartRange> ranges) override { return filler_.write(ranges); }
  Task<> close() override { return filler_.close(); }
  void publish() override { image_->publish(); }

 private:
  const std::unique_ptr<UnpublishedImage> image_;
  DiskFiller filler_;
};

}  // namespace

Task<TargetPtr> make_image_target(NewImage image, const Driver& driver, FileOptions file_options,
                                  bool compresses) {
  const DiskFiller::Options options{.stores_zeros = image.create_options.backing.has_value(),
                                    .compresses = compresses};
  auto created = co_await UnpublishedImage::create(std::move(image), driver, file_options);
  std::shared_ptr<Disk> disk = co_await created->open();
  co_return std::make_unique<ImageTarget>(std::move(created), std::move(disk), options);
}

}  // namespace diskport
