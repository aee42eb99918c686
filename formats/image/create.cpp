#include "formats/image/create.h"

#include "formats/image/indexing.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "io/base/log.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

void require_plain_name(const std::filesystem::path& image, const std::string& name) {
  if (!names_protocol(name)) return;
  fail(EINVAL, "{}: the colon would make \"{}\" a protocol's name; write ./{}", image.native(),
       name, name);
}

// Fills in the backing file's format, and returns its size.
Task<uint64_t> examine_backing_file(const std::filesystem::path& image, NamedFile& backing) {
  require_plain_name(image, backing.name);
  const LocationPtr location = locate(image.parent_path() / backing.name);
  OpenOptions options;
  options.format = backing.format;
  options.file.locking = Locking::kOff;
  const ProbedFile probed = co_await probe_top_file(*location, options);
  if (needs_index(probed)) {
    fail(ENOTSUP, "{}: QEMU could not read an overlay on an archive or a compressed file; {}",
         probed.name(), Remedy::kTemporaryOverlay);
  }
  backing.format = probed.driver->name();
  co_return probed.image_info.parts.front().size;
}

// Fails if the file that would be overwritten is in the new image's backing chain. The rule for
// named files is lifted for this search, since none of their content is shown to anyone. A chain
// that breaks off is searched as far as it goes.
Task<> require_outside_chain(std::filesystem::path replaced, const NewImage& image) {
  std::error_code ignored;
  if (!image.create_options.backing || !std::filesystem::exists(replaced, ignored)) co_return;
  OpenOptions options;
  options.format = image.create_options.backing->format;
  options.file.locking = Locking::kOff;
  options.paths.allowed_directories.emplace_back("/");
  const LocationPtr backing = locate(image.path.parent_path() / image.create_options.backing->name);
  std::vector<ProbedFile> probed_files;
  co_await failure_of(probe_chain(*backing, options, probed_files));
  if (std::ranges::count(files_of(probed_files), locate(replaced)->id()) == 0) co_return;
  fail(EINVAL, "{}: it is part of the new image's own backing chain; choose another name",
       replaced.native());
}

void warn_if_not_followed(const std::filesystem::path& image, const NamedFile& backing) {
  try {
    NamedFileLocation(*locate(image), backing.name, NamedFileLocation::kBackingFile, {})
        .require_allowed_as(*find_driver(backing.format));
  } catch (const Error& error) {
    log::warning("when it is served, {}", error.what());
  }
}

}  // namespace

Task<uint64_t> create_image(NewImage image, const OpenOptions& options) {
  CreateOptions& create_options = image.create_options;
  if (create_options.backing) {
    const uint64_t backing_size =
        co_await examine_backing_file(image.path, *create_options.backing);
    image.size = image.size.value_or(backing_size);
  }
  if (!image.size) fail(EINVAL, "{}: give its SIZE, or a backing file", image.path.native());
  create_options.size = align_up(*image.size, kSectorSize);
  Keyring keyring(options.passphrases);
  create_options.keyring = &keyring;

  co_await require_outside_chain(image.path, image);
  NewFile file(image.path, image.overwrite, options.file.locking);
  std::optional<NewFile> data_file;
  const Driver& driver = *find_driver(options.format);
  if (const auto name =
          create_options.format_options.find(std::string(driver.traits().data_file_option));
      name != create_options.format_options.end() && !name->first.empty()) {
    require_plain_name(image.path, name->second);
    const std::filesystem::path path = image.path.parent_path() / name->second;
    if (path.lexically_normal() == image.path.lexically_normal()) {
      fail(EINVAL, "{}: an image cannot be its own data file", path.native());
    }
    co_await require_outside_chain(path, image);
    create_options.data_file =
        &data_file.emplace(path, image.overwrite, options.file.locking).file();
  }
  co_await driver.create(file.file(), create_options);
  // The data file comes first, so that the image never appears without it.
  if (data_file) data_file->publish();
  file.publish();
  if (create_options.backing) warn_if_not_followed(image.path, *create_options.backing);
  co_return create_options.size;
}

}  // namespace diskport
