#include "formats/commands/create.h"

#include <fcntl.h>
#include "formats/image/chain.h"
#include "formats/image/locate.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/async/runtime.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/local/reserve_keeper.h"
#include "io/remote/url.h"

namespace diskport {
namespace {

void require_plain_name(const std::filesystem::path& image, const StorageName& name) {
  if (!names_protocol(name.with_secrets())) return;
  fail(EINVAL, "{}: the colon would make \"{}\" a protocol's name; write ./{}", image.native(),
       name, name);
}

LocationPtr locate_backing_file(const std::filesystem::path& image, const StorageName& name,
                                const RemoteOptions& remote) {
  if (name.protocol()) {
    LocationPtr location = locate_remote(name, remote, NamedBy::kUser);
    if (name.protocol() == Protocol::kHttp && !name.url().user_info.empty())
      fail(EINVAL, "{}: the password would be stored in the image; put it into ~/.netrc",
           location->name());
    return location;
  }
  require_plain_name(image, name);
  return locate(image.parent_path() / name.with_secrets());
}

// Returns the files of the new image's backing chain. The rule for named files is lifted, since
// none of their content is shown to anyone. A chain that breaks off is followed as far as it goes.
Task<std::vector<ProbedFile>> peek_at_backing_chain(const NewImage& image,
                                                    const RemoteOptions& remote) {
  const NamedFile& backing = *image.create_options.backing;
  const LocationPtr location = locate_backing_file(image.path, backing.name, remote);
  OpenOptions options;
  options.format = backing.format;
  options.file.locking = Locking::kOff;
  options.paths.allowed_directories.emplace_back("/");
  std::vector<ProbedFile> chain;
  chain.push_back(co_await probe_top_file(*location, options));
  co_await failure_of(probe_backing_files(options, chain));
  co_return chain;
}

// Settles the format to record for the backing file, and the new image's size and privacy.
void fit_to_backing_chain(NewImage& image, const Driver& driver,
                          const std::vector<ProbedFile>& chain) {
  const ProbedFile& top = chain.front();
  if (top.codec != nullptr || top.driver->is_archive()) {
    fail(ENOTSUP,
         "{}: QEMU could not read an overlay on an archive or a compressed file; convert it first, "
         "or {}",
         top.name(), Remedy::kTemporaryOverlay);
  }
  // The format that is recorded will vouch for the names in the file.
  top.require_trusted_names();
  std::string& format = image.create_options.backing->format = top.driver->name();
  const auto misread = std::ranges::find_if(
      chain, [](const ProbedFile& probed) { return probed.image_info.is_misread_by_qemu; });
  if (misread != chain.end()) {
    if (!driver.traits().records_backing_format) {
      fail(ENOTSUP, "{}: QEMU would misread it below a {} overlay; make a qcow2 overlay",
           misread->name(), driver.name());
    }
    format.insert(0, kOwnFormatPrefix);
    log::info("{}: QEMU would misread it, so only diskport will open the new image",
              misread->name());
  }
  image.size = image.size.value_or(top.image_info.parts.front().size);
  image.backing_files = files_of(chain);
  image.is_private = has_secret_data(chain) || !are_public_from(image.path, locations_of(chain));
}

// Fails for a file that the new image needs, and for a backup, which swapped operands would
// destroy.
Task<> require_replaceable(std::filesystem::path path, const NewImage& image) {
  require_other_than(image.sources, path);
  std::error_code ignored;
  if (!std::filesystem::is_regular_file(path, ignored)) co_return;
  const LocationPtr location = locate(path);
  if (std::ranges::count(image.backing_files, location->id()) != 0) {
    fail(EINVAL, "{}: it is part of the new image's own backing chain; choose another name",
         path.native());
  }
  if (is_named_raw(*location)) co_return;
  const std::shared_ptr<File> file = open_to_peek(*location);
  const ByteVector head = co_await read_head(*file);
  if (!is_backup(*location, head)) co_return;
  fail(EEXIST,
       "{}: it is a backup, an archive, a compressed file or a part of one, which is never "
       "replaced; choose "
       "another name, or delete it first",
       path.native());
}

void warn_if_not_followed(const std::filesystem::path& image, const Driver& driver,
                          const NamedFile& backing) {
  if (!is_named_as(driver, *locate(image), suffix_of(image.native())))
    log::info("{}: to serve it, give it the suffix {} or name its format", image.native(),
              driver.traits().suffixes.front());
  if (backing.name.protocol() && !leads_to_local_socket(backing.name.with_secrets()))
    return log::info("{}: to serve it, {} {}", image.native(), Remedy::kAllowUrl,
                     shell_word(backing.name.shown()));
  try {
    NamedFileLocation(*locate(image), backing.name, NamedFileLocation::kBackingFile, {})
        .require_allowed_as(*find_backing_driver(backing.format));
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

bool are_public_from(const std::filesystem::path& path, const std::vector<LocationPtr>& sources) {
  const std::string directory = resolved(path).parent_path();
  return std::ranges::all_of(
      sources, [&](const LocationPtr& source) { return source->is_public_from(directory); });
}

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
  co_await require_replaceable(image.path, image);
  if (&driver != &raw_driver() && is_named_raw(image.path.native())) {
    fail(EINVAL, "{}: a file of that name is always opened as a raw disk; give it the suffix {}",
         image.path.native(), driver.traits().suffixes.front());
  }
  created->file_.emplace(image.path, image.overwrite, file_options, image.is_private);
  if (const auto name =
          create_options.format_options.find(std::string(driver.traits().data_file_option));
      name != create_options.format_options.end() && !name->first.empty()) {
    require_plain_name(image.path, name->second);
    const std::filesystem::path path = image.path.parent_path() / name->second;
    if (resolved(path) == resolved(image.path)) {
      fail(EINVAL, "{}: an image cannot be its own data file", path.native());
    }
    co_await require_replaceable(path, image);
    create_options.data_file =
        created->data_file_.emplace(path, image.overwrite, file_options, image.is_private)
            .file()
            .get();
  }
  created->filled_ = created->file_->file();
  if (image.spares_guests) {
    UniqueFd directory(::open(resolved(image.path).parent_path().c_str(), O_PATH | O_CLOEXEC));
    created->filled_ = std::make_shared<ReserveKeeper>(created->filled_, std::move(directory),
                                                       "free some space, or write elsewhere");
  }
  co_await driver.create(*created->filled_, create_options);
  co_return created;
}

Task<std::shared_ptr<Disk>> UnpublishedImage::open() const {
  ImageFiles files{.file = filled_};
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
         StorageName(image.path));
  const Driver& driver = *find_driver(options.format);
  const std::optional<NamedFile>& backing = image.create_options.backing;
  if (backing) {
    const std::vector<ProbedFile> chain =
        co_await peek_at_backing_chain(image, options.paths.remote);
    fit_to_backing_chain(image, driver, chain);
  }
  if (!image.size) fail(EINVAL, "{}: give its SIZE, or a backing file", image.path.native());
  image.size = align_up(*image.size, kSectorSize);
  Keyring keyring(options.passphrases);
  image.create_options.keyring = &keyring;
  const auto created = co_await UnpublishedImage::create(image, driver, options.file);
  created->publish();
  if (backing) warn_if_not_followed(image.path, driver, *backing);
  co_return *image.size;
}

}  // namespace diskport
