#include "formats/image/create.h"

#include "formats/image/chain.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "io/async/runtime.h"
#include "io/base/log.h"
#include "io/remote/url.h"

namespace diskport {
namespace {

void require_plain_name(const std::filesystem::path& image, const std::string& name) {
  if (!names_protocol(name)) return;
  fail(EINVAL, "{}: the colon would make \"{}\" a protocol's name; write ./{}", image.native(),
       name, name);
}

LocationPtr locate_backing_file(const std::filesystem::path& image, const std::string& name,
                                const RemoteOptions& remote) {
  if (protocol_of(name)) {
    LocationPtr location = locate_remote(name, remote, NamedBy::kUser);
    if (protocol_of(name) == Protocol::kHttp && !Url::parse(name).user_info.empty())
      fail(EINVAL, "{}: the password would be stored in the image; put it into ~/.netrc",
           location->name());
    return location;
  }
  require_plain_name(image, name);
  return locate(image.parent_path() / name);
}

// Fills in the backing file's format, and returns its size.
Task<uint64_t> examine_backing_file(const std::filesystem::path& image, NamedFile& backing,
                                    const RemoteOptions& remote) {
  const LocationPtr location = locate_backing_file(image, backing.name, remote);
  OpenOptions options;
  options.format = backing.format;
  options.file.locking = Locking::kOff;
  const ProbedFile probed = co_await probe_top_file(*location, options);
  if (probed.codec != nullptr || probed.driver->is_archive()) {
    fail(ENOTSUP,
         "{}: QEMU could not read an overlay on an archive or a compressed file; convert it first, "
         "or {}",
         probed.name(), Remedy::kTemporaryOverlay);
  }
  if (probed.image_info.parent && probed.driver->traits().has_parents_unknown_to_qemu)
    log::warning("{}: QEMU does not follow its parent, so open the new image only with diskport",
                 probed.name());
  backing.format = probed.driver->name();
  co_return probed.image_info.parts.front().size;
}

// Fails if the file that would be overwritten is in the new image's backing chain. The rule for
// named files is lifted for this search, since none of their content is shown to anyone. A chain
// that breaks off is searched as far as it goes.
Task<> require_outside_chain(std::filesystem::path replaced, const NewImage& image) {
  std::error_code ignored;
  // A remote image cannot name a local file.
  if (!image.create_options.backing || protocol_of(image.create_options.backing->name) ||
      !std::filesystem::exists(replaced, ignored))
    co_return;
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
  if (protocol_of(backing.name))
    return log::info("{}: to serve it, {} {}", image.native(), Remedy::kAllowUrl, backing.name);
  try {
    NamedFileLocation(*locate(image), backing.name, NamedFileLocation::kBackingFile, {})
        .require_allowed_as(*find_driver(backing.format));
  } catch (const Error& error) {
    log::warning("when it is served, {}", error.what());
  }
}

std::filesystem::path resolved(const std::filesystem::path& path) {
  std::error_code error;
  const std::filesystem::path real =
      std::filesystem::weakly_canonical(std::filesystem::absolute(path), error);
  return error ? path : real;
}

// Gives a new image its data file, which has no name yet.
class NewDataFile final : public NamedFileOpener {
 public:
  explicit NewDataFile(std::shared_ptr<File> file) : file_(std::move(file)) {}

  std::shared_ptr<File> open(const std::string& /*name*/) const override { return file_; }

 private:
  const std::shared_ptr<File> file_;
};

}  // namespace

void require_other_than(const std::vector<FileId>& sources, const Location& target) {
  if (std::ranges::count(sources, target.id()) != 0)
    fail(EINVAL, "{}: the source is read from it; choose another name", target.name());
}

void require_other_than(const std::vector<FileId>& sources, const std::filesystem::path& path) {
  if (std::error_code ignored; std::filesystem::exists(path, ignored))
    require_other_than(sources, *locate(path));
}

Task<std::unique_ptr<UnpublishedImage>> UnpublishedImage::create(NewImage image,
                                                                 const Driver& driver,
                                                                 FileOptions file_options) {
  CreateOptions& create_options = image.create_options;
  create_options.size = *image.size;
  auto created = std::make_unique<UnpublishedImage>();
  created->driver_ = &driver;
  created->keyring_ = create_options.keyring;
  require_other_than(image.sources, image.path);
  co_await require_outside_chain(image.path, image);
  created->file_.emplace(image.path, image.overwrite, file_options);
  if (const auto name =
          create_options.format_options.find(std::string(driver.traits().data_file_option));
      name != create_options.format_options.end() && !name->first.empty()) {
    require_plain_name(image.path, name->second);
    const std::filesystem::path path = image.path.parent_path() / name->second;
    if (resolved(path) == resolved(image.path)) {
      fail(EINVAL, "{}: an image cannot be its own data file", path.native());
    }
    require_other_than(image.sources, path);
    co_await require_outside_chain(path, image);
    create_options.data_file =
        created->data_file_.emplace(path, image.overwrite, file_options).file().get();
  }
  co_await driver.create(*created->file_->file(), create_options);
  co_return created;
}

Task<std::shared_ptr<Disk>> UnpublishedImage::open() const {
  ImageFiles files{.file = file_->file()};
  if (data_file_) files.named_files = std::make_shared<NewDataFile>(data_file_->file());
  const OpenContext context{.cache = Scheduler::current().runtime().cache,
                            .keyring = keyring_,
                            .mode = {.writable = true}};
  const OpenedParts opened = co_await driver_->open(files, context);
  const std::shared_ptr<Layer>& layer = opened.parts.front().layer;
  co_return std::make_shared<Disk>(BackingChain({layer}, layer->size()));
}

void UnpublishedImage::publish() {
  // The data file comes first, so that the image never appears without it.
  if (data_file_) data_file_->publish();
  file_->publish();
}

Task<uint64_t> create_image(NewImage image, const OpenOptions& options) {
  if (names_remote(image.path))
    fail(ENOTSUP, "{}: images are created only as local files; for an RBD image, use `rbd create`",
         image.path.native());
  std::optional<NamedFile>& backing = image.create_options.backing;
  if (backing) {
    const uint64_t backing_size =
        co_await examine_backing_file(image.path, *backing, options.paths.remote);
    image.size = image.size.value_or(backing_size);
  }
  if (!image.size) fail(EINVAL, "{}: give its SIZE, or a backing file", image.path.native());
  image.size = align_up(*image.size, kSectorSize);
  Keyring keyring(options.passphrases);
  image.create_options.keyring = &keyring;
  const auto created =
      co_await UnpublishedImage::create(image, *find_driver(options.format), options.file);
  created->publish();
  if (backing) warn_if_not_followed(image.path, *backing);
  co_return *image.size;
}

}  // namespace diskport
