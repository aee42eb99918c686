#include <deque>

#include "formats/image/servers.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/source.h"
#include "io/base/log.h"

namespace diskport {
namespace {

class DiskSource final : public ConversionSource {
 public:
  DiskSource(std::string name, OpenedImage image)
      : name_(std::move(name)), image_(std::move(image)) {}

  Task<> find_parts(const VolumeChoice& choice) {
    if (choice.is_made()) {
      const Volume* volume = co_await choose_volume(image_, choice, name_);
      if (!volume->problem.empty())
        log::warning("{}: {}: {}", name_, volume->name, volume->problem);
      image_info_ = ImageInfo::of_image(volume->range->size);
      std::string& name = image_info_.parts.front().name = volume->name;
      std::ranges::replace(name, '/', '-');
      ranges_.push_back(*volume->range);
      co_return;
    }
    image_info_ = parts_of(image_);
    for (const PartDisk& part : image_.parts) ranges_.push_back(DiskRange::whole(part.disk));
  }

  const std::string& name() const override { return name_; }
  std::vector<FileId> files() const override { return image_.files; }
  std::vector<LocationPtr> locations() const override { return image_.locations; }
  bool is_secret() const override { return has_private_sources(image_); }
  const OpenedImage* image() const override { return &image_; }
  bool is_in_order() const override { return true; }
  uint64_t bytes_read() const override { return bytes_read_; }
  ImageInfo image_info() const override { return image_info_; }
  void select(size_t part) override {
    if (ranges_[part].size != 0) selected_.push_back(part);
  }

  Task<uint64_t> bytes_to_read() override {
    uint64_t data = 0;
    for (const size_t part : selected_) {
      for (uint64_t position = 0; position < ranges_[part].size;) {
        const std::vector<BlockStatus> entries = co_await status_at(part, position);
        for (const BlockStatus& entry : entries) {
          position += entry.length;
          if (!entry.is_zero) data += entry.length;
        }
      }
    }
    co_return total_ = data;
  }

  Task<std::optional<Batch>> next() override {
    if (selected_.empty()) co_return std::nullopt;
    const size_t part = selected_.front();
    const DiskRange& range = ranges_[part];
    if (image_.served) {
      // The pieces of a logical volume may lie in any order.
      const bool is_in_order = range.disk == image_.parts.front().disk;
      image_.served->note_progress(is_in_order ? range.at(position_) : GuestOffset(0), bytes_read_,
                                   total_);
    }
    if (ahead_.empty()) {
      const std::vector<BlockStatus> entries = co_await status_at(part, position_);
      ahead_.assign(entries.begin(), entries.end());
    }
    Batch batch{.buffer = Buffer(kBatchSize), .ranges = {}};
    for (Bytes room = batch.buffer.bytes(); !ahead_.empty() && !room.empty();) {
      BlockStatus& entry = ahead_.front();
      PartRange taken{part, GuestOffset(position_), entry.length};
      if (!entry.is_zero) {
        taken.length = std::min(entry.length, room.size());
        taken.data = room.data();
        room = room.subspan(taken.length);
        bytes_read_ += taken.length;
      }
      batch.add(taken);
      position_ += taken.length;
      entry.length -= taken.length;
      if (entry.length == 0) ahead_.pop_front();
    }
    co_await read_data(range, batch);
    if (position_ == range.size) {
      selected_.pop_front();
      position_ = 0;
    }
    co_return batch;
  }

 private:
  Task<std::vector<BlockStatus>> status_at(size_t part, uint64_t position) const {
    const DiskRange& range = ranges_[part];
    return range.disk->status(range.at(position), range.size - position, kStatusEntries);
  }

  static Task<> read_data(const DiskRange& disk, const Batch& batch) {
    std::vector<Task<>> reads;
    Bytes room = batch.buffer.bytes();
    for (const PartRange& range : batch.ranges) {
      if (range.is_zero()) continue;
      reads.push_back(disk.disk->read(disk.at(range.offset.value()), room.first(range.length)));
      room = room.subspan(range.length);
    }
    co_await when_all(reads);
  }

  const std::string name_;
  const OpenedImage image_;
  ImageInfo image_info_;
  std::vector<DiskRange> ranges_;  // One for each part.
  std::deque<size_t> selected_;    // The parts that are not finished.
  uint64_t position_ = 0;          // In the first of those.
  std::deque<BlockStatus> ahead_;  // What is known of that part, from position_ on.
  uint64_t bytes_read_ = 0;
  uint64_t total_ = 0;
};

}  // namespace

Task<std::unique_ptr<ConversionSource>> open_disk_source(const Location& location,
                                                         const ConversionSource::Request& request) {
  OpenOptions options = request.open;
  options.verifies = true;
  OpenedImage image = co_await open_image(location, options);
  if (!image.damage.empty() && !request.open.salvage) {
    fail_as<DamagedArchive>("{}: damaged: {}; use another copy, or {} to get all that is left",
                            request.path, image.damage, Remedy::kSalvage);
  }
  co_await warn_of_damage(image, request.path.shown(), request.open.salvage);
  auto source = std::make_unique<DiskSource>(request.path.shown(), std::move(image));
  co_await source->find_parts(request.volume);
  co_return source;
}

}  // namespace diskport
