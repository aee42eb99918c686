#include "server/exports/export_source.h"

#include <fmt/ranges.h>
#include <algorithm>
#include "formats/image/locate.h"

namespace diskport {

std::string join_names(std::string_view name, std::string_view part) {
  return fmt::format("{}{}{}", name, name.empty() || part.empty() ? "" : "/", part);
}

Task<std::optional<ExportInfo>> ExportSource::describe(std::string name) {
  const std::optional<Export> opened = co_await open(std::move(name));
  co_return std::optional<ExportInfo>(opened);
}

Task<bool> ExportSource::is_in_use() const {
  return images_.is_in_use(config_.name,
                           [this](const FileId& file, const std::string& canonical_name) {
                             return file == location()->id() || contains(canonical_name);
                           });
}

Task<> ExportSource::follow_move(FileId file) {
  const LocationPtr old = location();
  if (old->id() != file) co_return;
  LocationPtr now;
  co_await run_blocking([&] {
    if (old->has_moved()) now = images_.keep(locate(config_.path, config_.open.paths.remote));
  });
  const std::lock_guard lock(mutex_);
  if (now) location_ = now;
}

ExportInfo ExportSource::info_of(std::string name, uint64_t disk_size,
                                 bool disk_is_writable) const {
  ExportInfo info;
  info.name = std::move(name);
  info.options = config_.exported;
  info.options.flush_every_write = flushes_every_write(config_.open.file.cache);
  info.size = SubRange{info.options.offset, info.options.size}.size_in(disk_size);
  info.is_writable = disk_is_writable && config_.open.file.writable;
  if (info.options.pad_to_sector && !disk_is_writable) info.size = align_up(info.size, kSectorSize);
  return info;
}

std::optional<Export> ExportSource::export_of(const ImagePool::Lease& image,
                                              const std::string& part) const {
  const std::optional<size_t> index = find_part(*image, part);
  if (!index) return std::nullopt;
  return export_of(image, part, DiskRange::whole(image->parts[*index].disk));
}

Export ExportSource::export_of(const ImagePool::Lease& image, std::string name,
                               const DiskRange& range) const {
  Export result{info_of(std::move(name), range.size, range.disk->is_writable()),
                std::shared_ptr<Disk>(image, range.disk.get()), image->identity()};
  result.options.offset += range.offset;
  result.content = fmt::format("{} {} {} {}", fmt::join(image->files, " "), image->driver->name(),
                               image->remote_version, result.options.offset);
  if (!image->main_part || range.disk != image->parts[*image->main_part].disk) return result;
  result.bitmaps = image->bitmaps;
  // A reload may have named a bitmap that was added while the image was open.
  for (const std::string& bitmap : config_.open.selection.bitmaps) {
    if (const auto found = image->enabled_bitmaps.find(bitmap);
        found != image->enabled_bitmaps.end())
      result.bitmaps.insert(*found);
  }
  return result;
}

}  // namespace diskport
