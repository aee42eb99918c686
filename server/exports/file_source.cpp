#include <algorithm>

#include "io/base/log.h"
#include "io/base/text.h"
#include "server/exports/export_source.h"

namespace diskport {
namespace {

// The exports of one image, which are its parts or its volumes. The source holds a pin rather than
// a lease, so that a reload can reopen the image when no client is using it.
class FileSource final : public ExportSource {
 public:
  FileSource(ExportConfig config, LocationPtr file, ImagePool& pool, const ImagePool::Lease& image)
      : ExportSource(std::move(config), std::move(file), pool),
        pin_(pool.pin(request_for(*location()), image)) {}

  Task<std::vector<ExportInfo>> list(size_t /*max_files*/) override {
    const ImagePool::Lease image = co_await acquire();
    std::vector<ExportInfo> infos;
    if (config().volume.is_made()) {
      const std::optional<Export> chosen = co_await open("");
      infos.push_back(*chosen);
      co_return infos;
    }
    for (const std::string& name : part_names(*image, !config().name.empty())) {
      infos.push_back(*export_of(image, name));
    }
    co_return infos;
  }

  Task<std::optional<Export>> open(std::string name) override {
    const ImagePool::Lease image = co_await acquire();
    const Volume* volume = nullptr;
    if (config().exports_volumes) {
      const VolumeTree* tree = co_await volumes_of(*image);
      for (const DiskLayout& disk : tree->disks) {
        if (percent_encoded(disk.whole.name) == name) volume = &disk.whole;
      }
      for (const Volume* each : tree->volumes()) {
        if (percent_encoded(each->name) == name) volume = each;
      }
    } else if (!config().volume.is_made()) {
      co_return export_of(image, name);
    } else if (name.empty()) {
      volume = co_await choose_volume(*image, config().volume, config().path.shown());
    }
    if (volume == nullptr || !volume->range) co_return std::nullopt;
    co_return export_of(image, name, *volume->range);
  }

 private:
  Task<ImagePool::Lease> acquire() {
    const LocationPtr before = location();
    ImagePool::Lease image;
    const std::exception_ptr failure =
        co_await failure_of(assign(image, images().acquire(request_for(*before))));
    if (!failure) co_return image;
    co_await follow_move(before->id());
    const LocationPtr now = location();
    if (now == before) std::rethrow_exception(failure);
    co_return co_await images().acquire(request_for(*now));
  }

  const ImagePool::Pin pin_;
};

// Fails if a bitmap that the options name does not exist. This is for a file that the pool already
// has open without that bitmap. The file is read without a lock, so any other failure, such as a
// bitmap that is inconsistent while it is being written, proves nothing and is ignored.
Task<> require_bitmap_names(const Location& location, OpenOptions options) {
  options.file = {.writable = false, .locking = Locking::kOff};
  try {
    co_await open_image(location, options);
  } catch (const MissingBitmap&) {
    throw;
  } catch (const Error& error) {
    log::debug("{}", error.what());
  }
}

// Fails if the source is named after a part other than the main one. For `attach`, -x selects a
// part, but for `serve` it names the main disk, so a user who confused the two would get the wrong
// disk.
void require_unambiguous_name(const ExportConfig& config, const OpenedImage& image) {
  if (config.name.empty()) return;
  const std::string with_prefix = std::string(image.driver->traits().part_prefix) + config.name;
  for (size_t index = 0; index < image.parts.size(); ++index) {
    const std::string& part = image.parts[index].name;
    if (index == image.main_part || (part != config.name && part != with_prefix)) continue;
    fail(EINVAL,
         "{}: the export name \"{}\" would stand for its main disk, not for its part of that "
         "name; leave the name out, and have the client ask for {}",
         config.path, config.name, part);
  }
}

// Returns the size of the chosen volume, or fails if it cannot be served as it is configured.
Task<uint64_t> require_volume(const ExportConfig& config, const OpenedImage& image) {
  const std::string& path = config.path.shown();
  const Volume* volume = co_await choose_volume(image, config.volume, path);
  if (!volume->problem.empty()) log::warning("{}: {}: {}", path, volume->name, volume->problem);
  if (volume->has_snapshots && config.open.file.writable && image.top) {
    fail(EROFS, "{}: writing to {} would corrupt its LVM snapshots; {}", path, volume->name,
         Remedy::kReadOnly);
  }
  if (!image.bitmaps.empty() && !config.open.selection.bitmaps.empty() &&
      volume->range->disk != image.parts[*image.main_part].disk) {
    fail(ENOTSUP, "{}: {} is not in one piece, so no bitmap fits it; serve the whole disk", path,
         volume->name);
  }
  co_return volume->range->size;
}

}  // namespace

Task<std::unique_ptr<ExportSource>> make_file_source(ExportConfig config, LocationPtr location,
                                                     FirstOpen first, ImagePool& images,
                                                     std::vector<ImagePool::Lease>& leases) {
  OpenOptions options = config.open;
  options.file.writable &= first == FirstOpen::kAsConfigured;
  const ImagePool::OpenRequest request{*location, options, config.name};
  const ImagePool::Lease image = co_await images.acquire(request);
  leases.push_back(image);
  const auto is_loaded = [&](const std::string& name) {
    return image->bitmaps.contains(name) || image->enabled_bitmaps.contains(name);
  };
  if (!std::ranges::all_of(options.selection.bitmaps, is_loaded))
    co_await images.look_up([&] { return require_bitmap_names(*location, options); });
  uint64_t largest_size = 0;
  if (config.volume.is_made()) {
    largest_size = co_await require_volume(config, *image);
  } else {
    require_unambiguous_name(config, *image);
    for (const PartDisk& part : image->parts)
      largest_size = std::max(largest_size, part.disk->size());
  }
  if (config.exported.offset != 0 && config.exported.offset >= largest_size) {
    fail(EINVAL, "{}: the offset {} is not within the disk's {} bytes", config.path,
         config.exported.offset, largest_size);
  }
  if (!fits(config.exported.offset, config.exported.size.value_or(0), largest_size)) {
    fail(EINVAL, "{}: the disk has only {} bytes; correct the offset or the size", config.path,
         largest_size);
  }
  co_return std::make_unique<FileSource>(config, std::move(location), images, image);
}

}  // namespace diskport
