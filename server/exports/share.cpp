#include "server/exports/share.h"

#include "io/error.h"

namespace diskport {

std::string join_names(std::string_view name, std::string_view part) {
  return fmt::format("{}{}{}", name, name.empty() || part.empty() ? "" : "/", part);
}

ExportInfo Share::info_of(uint64_t disk_size, bool disk_is_writable) const {
  ExportInfo info;
  info.options = settings_.exported;
  info.options.flush_every_write = flushes_every_write(settings_.open.file.cache);
  info.size = disk_size - std::min(disk_size, info.options.offset);
  info.is_writable = disk_is_writable && settings_.open.file.writable;
  return info;
}

std::optional<Export> Share::export_of(const VolumePool::Lease& volume,
                                       std::string_view part) const {
  const std::optional<size_t> index = find_part(*volume, part);
  if (!index) return std::nullopt;
  Disk& disk = *volume->parts[*index].disk;
  return Export{info_of(disk.size(), disk.is_writable()), std::shared_ptr<Disk>(volume, &disk)};
}

FileShare::FileShare(ShareSettings share_settings, VolumePool::Lease volume)
    : Share(std::move(share_settings)), volume_(std::move(volume)) {
  const uint64_t offset = settings().exported.offset;
  if (const auto main = export_of(volume_, ""); main && offset != 0 && main->size == 0) {
    fail(EINVAL, "{}: the offset {} is not within the disk's {} bytes", settings().path.native(),
         offset, main->disk->size());
  }
}

Task<std::vector<std::string>> FileShare::list() {
  co_return part_names(*volume_, !settings().name.empty());
}

Task<std::optional<ExportInfo>> FileShare::describe(std::string name) {
  co_return std::optional<ExportInfo>(export_of(volume_, name));
}

Task<std::optional<Export>> FileShare::open(std::string name) {
  co_return export_of(volume_, name);
}

}  // namespace diskport
