#include "formats/maintenance.h"

#include "formats/indexing.h"
#include "formats/registry.h"
#include "formats/volume.h"
#include "io/new_file.h"

namespace diskport {
namespace {

// Fills in the backing file's format, and yields its size.
Task<uint64_t> examine_backing_file(const std::filesystem::path& image, NamedFile& backing) {
  const FileLocation location(image.parent_path() / backing.name);
  std::error_code ignored;
  if (std::filesystem::equivalent(location.path(), image, ignored)) {
    fail(EINVAL, "{}: an image cannot be its own backing file", image.native());
  }
  OpenOptions options;
  options.format = backing.format;
  options.file.locked = false;
  const Layer layer = co_await find_top_layer(location, options);
  if (needs_index(layer)) {
    fail(ENOTSUP,
         "{}: QEMU could not read an overlay on an archive or a compressed file; use "
         "`diskport serve --snapshot`",
         layer.name());
  }
  backing.format = layer.format->name();
  co_return layer.outline.parts.front().size;
}

Task<> zero_new_part(Disk& disk, uint64_t old_size) {
  Runs runs;
  for (uint64_t done = old_size; done < disk.size();) {
    done += co_await disk.chain().walk(GuestOffset(done), disk.size() - done, runs);
    for (const Run& run : runs) {
      if (!run.reads_as_zeros())
        co_await disk.zero(run.offset, run.extent.length, Provision::kSparse);
    }
  }
}

// Yields the old size, and makes `size` absolute.
Task<uint64_t> make_room(const FileLocation& location, uint64_t& size, bool is_relative,
                         const OpenOptions& options) {
  Layer layer = co_await open_for_change(location, options);
  const uint64_t old_size = layer.outline.parts.front().size;
  if (is_relative) size += old_size;
  if (size < old_size || size > uint64_t{1} << 62) {
    fail(EINVAL,
         "{}: it has {} bytes and can only grow, to at most 4 EiB; shrinking would lose data",
         layer.name(), old_size);
  }
  if (size != old_size) size = align_up(size, kSectorSize);
  open_data_file(layer, options);
  const Source source{.file = layer.stored, .data_file = layer.data_file};
  co_await layer.format->make_room(source, size);
  co_return old_size;
}

Task<> check_contents(const FileLocation& location, const OpenOptions& options,
                      CheckReport& report) {
  const Layer layer = co_await find_top_layer(location, options);
  report.format = layer.format->name();
  if (layer.format->is_archive()) {
    const Volume volume = co_await open_volume(location, options);
    if (!volume.damage.empty()) report.findings.corruption("{}", volume.damage);
    for (const Volume::Part& part : volume.parts) {
      const uint64_t lost = co_await count_lost_bytes(*part.disk);
      report.parts.push_back({part.name, part.disk->size(), lost});
    }
    co_return;
  }
  IndexedLayer indexed;
  indexed.content = layer.stored;
  if (layer.codec != nullptr) indexed = co_await index_layer(layer, options);
  if (indexed.damage().empty()) {
    report.findings = co_await layer.format->check(*indexed.content, false);
  } else {
    report.findings.corruption("{}", indexed.damage());
  }
}

}  // namespace

Task<Layer> open_for_change(const FileLocation& location, OpenOptions options) {
  options.file.writable = true;
  Layer layer = co_await find_top_layer(location, options);
  if (!layer.writable) {
    fail(EROFS, "{}: an archive or a compressed file cannot be changed; copy the disk out first",
         layer.name());
  }
  co_return layer;
}

Task<uint64_t> create_image(NewImage image, const OpenOptions& options) {
  Blueprint& blueprint = image.blueprint;
  if (blueprint.backing) {
    const uint64_t backing_size = co_await examine_backing_file(image.path, *blueprint.backing);
    image.size = image.size.value_or(backing_size);
  }
  if (!image.size) fail(EINVAL, "{}: give its SIZE, or a backing file", image.path.native());
  blueprint.size = align_up(*image.size, kSectorSize);
  Keyring keyring(options.passphrases);
  blueprint.keyring = &keyring;

  NewFile file(image.path, image.overwrite);
  std::optional<NewFile> data_file;
  if (const auto name = blueprint.options.find("data_file"); name != blueprint.options.end()) {
    const std::filesystem::path path = image.path.parent_path() / name->second;
    if (path.lexically_normal() == image.path.lexically_normal()) {
      fail(EINVAL, "{}: an image cannot be its own data file", path.native());
    }
    blueprint.data_file = &data_file.emplace(path, image.overwrite).file();
  }
  co_await find_format(options.format)->create(file.file(), blueprint);
  if (data_file) data_file->publish();
  file.publish();
  co_return blueprint.size;
}

Task<uint64_t> grow_image(const FileLocation& location, uint64_t size, bool is_relative,
                          OpenOptions options) {
  const uint64_t old_size = co_await make_room(location, size, is_relative, options);
  if (size == old_size) co_return size;
  {
    OpenOptions growing = options;
    growing.file.writable = true;
    growing.view.grown_size = size;
    const Volume volume = co_await open_volume(location, growing);
    Disk& disk = *volume.parts.front().disk;
    const std::exception_ptr failure = co_await failure_of(zero_new_part(disk, old_size));
    co_await disk.close();
    if (failure) std::rethrow_exception(failure);
  }
  const Layer layer = co_await open_for_change(location, options);
  co_await layer.format->set_size(*layer.stored, size);
  co_return size;
}

Task<CheckReport> check_file(const FileLocation& location, bool repair, OpenOptions options) {
  CheckReport report;
  if (repair) {
    const Layer layer = co_await open_for_change(location, options);
    report.format = layer.format->name();
    report.findings = co_await layer.format->check(*layer.stored, true);
    co_return report;
  }
  options.salvage = true;
  options.index.use_cache = false;
  try {
    co_await check_contents(location, options, report);
  } catch (const Error& error) {
    if (error.code() != kDamagedArchive) throw;
    report.findings.corruption("{}", error.what());
  }
  co_return report;
}

}  // namespace diskport
