#include "server/exports/share.h"

namespace diskport {
namespace {

// It holds a pin and no lease, so that a reload can reopen a volume that no client is using.
class FileShare final : public Share {
 public:
  FileShare(ShareSettings settings, VolumePool::Location location, VolumePool& pool,
            const VolumePool::Lease& volume)
      : Share(std::move(settings), pool),
        location_(std::move(location)),
        pin_(pool.pin(wish_for(*location_), volume)) {}

  Task<std::vector<ExportInfo>> list() override {
    const VolumePool::Lease volume = co_await volumes().acquire(wish_for(*location_));
    std::vector<ExportInfo> infos;
    for (const std::string& name : part_names(*volume, !settings().name.empty())) {
      infos.push_back(*export_of(volume, name));
    }
    co_return infos;
  }

  Task<std::optional<Export>> open(std::string name) override {
    const VolumePool::Lease volume = co_await volumes().acquire(wish_for(*location_));
    co_return export_of(volume, name);
  }

 private:
  const VolumePool::Location location_;
  const VolumePool::Pin pin_;
};

// For a file that is in use, so that its bitmaps may count as inconsistent for now.
Task<> require_bitmap_names(const FileLocation& location, OpenOptions options) {
  options.file = {.writable = false, .locked = false};
  try {
    co_await open_volume(location, options);
  } catch (const Error& error) {
    if (error.code() == ENOENT) throw;
  }
}

// In `attach`, -x picks a part; here it names the main disk.
void require_unambiguous_name(const ShareSettings& settings, const Volume& volume) {
  if (settings.name.empty()) return;
  for (size_t index = 0; index < volume.parts.size(); ++index) {
    const std::string& part = volume.parts[index].name;
    if (index == volume.main_part || (part != settings.name && part != "drive-" + settings.name))
      continue;
    fail(EINVAL,
         "{}: the export name \"{}\" would stand for its main disk, not for its part of that "
         "name; leave the name out, and have the client ask for {}",
         settings.path.native(), settings.name, part);
  }
}

}  // namespace

Task<std::unique_ptr<Share>> share_file(ShareSettings settings, VolumePool::Location location,
                                        FirstOpen first, VolumePool& volumes,
                                        std::vector<VolumePool::Lease>& leases) {
  OpenOptions options = settings.open;
  options.file.writable &= first == FirstOpen::kAsSet;
  const VolumePool::Wish wish{*location, options, settings.name};
  const VolumePool::Lease volume = co_await volumes.acquire(wish);
  leases.push_back(volume);
  const auto is_loaded = [&](const std::string& name) { return volume->bitmaps.contains(name); };
  if (!std::ranges::all_of(options.view.bitmaps, is_loaded))
    co_await volumes.look_up([&] { return require_bitmap_names(*location, options); });
  require_unambiguous_name(settings, *volume);
  uint64_t largest = 0;
  for (const Volume::Part& part : volume->parts) largest = std::max(largest, part.disk->size());
  if (settings.exported.offset != 0 && settings.exported.offset >= largest) {
    fail(EINVAL, "{}: the offset {} is not within the disk's {} bytes", settings.path.native(),
         settings.exported.offset, largest);
  }
  co_return std::make_unique<FileShare>(settings, std::move(location), volumes, volume);
}

}  // namespace diskport
