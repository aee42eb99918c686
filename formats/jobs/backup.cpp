// A new bitmap is started before the image is read, and the old one is removed only once the backup
// is in place. So whenever this is interrupted, the bitmap of the newest backup has at least all
// changes since then. That it may have more costs no space, since what it marks is also compared.
#include "formats/jobs/backup.h"

#include <list>
#include <nlohmann/json.hpp>

#include "formats/commands/edit.h"
#include "formats/image/locate.h"
#include "formats/image/probe.h"
#include "formats/image/registry.h"
#include "formats/jobs/backup_folder.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/differences.h"
#include "formats/jobs/merging.h"
#include "formats/jobs/target.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

const Driver& backup_format() { return *find_driver("qcow2"); }

// The suffix is left out, so that a disk's backups go on after it has been converted.
std::string folder_name_for(const StorageName& image) {
  const std::filesystem::path name = base_name_of(image);
  const bool has_format = find_driver_by_suffix(name.extension().native()) != nullptr;
  return file_name_for(has_format ? name.stem().native() : name.native());
}

// Returns how to open the backups, to which the image's own options do not apply.
OpenOptions options_for_backups(const OpenOptions& of_image) {
  OpenOptions options;
  options.format = backup_format().name();
  options.passphrases = of_image.passphrases;
  if (of_image.file.locking == Locking::kThisProcess) options.file.locking = Locking::kThisProcess;
  return options;
}

// The backup of one image. Its public methods are the steps, in order.
class ImageBackup {
 public:
  ImageBackup(const BackupRequest& request, LocationPtr location, const std::string& folder_name)
      : request_(request),
        location_(std::move(location)),
        folder_(request.directory / folder_name, *location_),
        backups_(options_for_backups(request.open)) {
    if (const std::vector<std::string> names = folder_.backups(); !names.empty())
      newest_ = names.back();
    result_.image = location_->name();
  }

  const BackupFolder& folder() const { return folder_; }
  const BackupResult& result() const { return result_; }

  Task<> start_bitmap(std::string name) {
    name_ = std::move(name);
    recorded_ = folder_.beyond_bitmaps();
    co_await folder_.write_record(recorded_);
    co_await remove_bitmaps_except(newest_);
    const std::optional<Permissions> permissions = location_->permissions();
    if (!has_bitmaps_ || (permissions && permissions->is_write_protected())) co_return;
    const ImageEdit add{ImageEdit::kAddBitmap, folder_.bitmap_since(name_), kBackupUnit};
    try {
      co_await edit_image(*location_, add, request_.open);
    } catch (const Error& error) {
      why_no_bitmap_ = error.message().cause;
    }
  }

  Servers::Wanted view() const {
    const bool may_trust = recorded_ != 0 && !request_.always_compares;
    return {location_.get(), {.bitmap = may_trust ? folder_.bitmap_since(newest_) : ""}};
  }

  // `served` is the view, if the image has a server.
  Task<> open_source(std::optional<OpenedImage> served) {
    OpenOptions options = request_.open;
    options.servers = nullptr;
    options.verifies = options.selection.enabled_bitmaps = true;
    source_ = std::move(served);
    if (!source_) source_ = co_await open_image(*location_, options);
    if (source_->driver->is_archive())
      fail(ENOTSUP, "{}: it is an archive, and not a disk; copy it as a file", result_.image);
    if (!source_->damage.empty())
      fail_as<DamagedArchive>("{}: damaged: {}; {}", result_.image, source_->damage,
                              Remedy::kCopyOut);
    if (!source_->served) watch_.emplace(source_->locations);
    co_await choose_passphrase();
    co_await open_previous();
    const auto bitmap = source_->enabled_bitmaps.find(view().view.bitmap);
    changes_ = bitmap != source_->enabled_bitmaps.end() ? bitmap->second : nullptr;
  }

  // Whether the bitmap is there and cannot be used. A server has then kept too little of the disk.
  bool distrusts_bitmap() const {
    return changes_ && (!previous_ || source_->beyond_bitmaps != recorded_ ||
                        previous_->parts.front().disk->size() != backup_size());
  }
  bool needs_whole_view() const { return distrusts_bitmap() && source_->served; }
  void forget_bitmap() {
    recorded_ = 0;
    changes_.reset();
  }
  void close_source() {
    source_.reset();
    previous_.reset();
  }

  Task<> copy() {
    if (distrusts_bitmap()) forget_bitmap();
    Disk& disk = *source_->parts.front().disk;
    Disk* before = previous_ ? previous_->parts.front().disk.get() : nullptr;
    const std::shared_ptr<const DirtyBitmap> among = changes_ ? changes_ : DirtyBitmap::all_dirty();
    DirtyBitmap units(disk.size(), kBackupUnit);
    co_await mark_data(disk, *among, units);
    if (before != nullptr) co_await mark_data(*before, *among, units);
    co_await make_target();
    const Differences differences{.disk = &disk,
                                  .units = &units,
                                  .before = before,
                                  .served = source_->served.get(),
                                  .name = result_.image,
                                  .activity = "backing up",
                                  .rate = request_.rate};
    const auto write = std::bind_front(&ConversionTarget::write, target_.get());
    result_.bytes_read = co_await copy_differences(differences, write);
    if (watch_) watch_->require_unchanged();
    result_.size = backup_size();
    if (previous_) {
      result_.previous = newest_;
      result_.method = changes_ ? BackupResult::Method::kBitmap : BackupResult::Method::kComparison;
    }
    recorded_ = source_->beyond_bitmaps;
    close_source();
    co_await target_->close();
  }

  void publish() {
    target_->publish();
    target_.reset();
    newest_ = name_;
    result_.path = folder_.path() / name_;
    result_.bytes_stored = locate(result_.path)->allocated_size();
    if (why_no_bitmap_.empty()) return;
    log::warning("{}: no bitmap could be started, so the next backup will read all of it: {}",
                 result_.image, why_no_bitmap_);
  }

  Task<> write_record() { return folder_.write_record(recorded_); }

  // This comes after a failure too. A bitmap that is left over does no harm, and goes next time.
  Task<> remove_spent_bitmaps() {
    target_.reset();
    return remove_bitmaps_except(newest_);
  }

  Task<> merge() {
    MergeOptions options{options_for_backups(request_.open), request_.format_options,
                         request_.compresses, request_.rate};
    try {
      co_await drop_oldest_backups(folder_, request_.keep, options, result_.dropped);
    } catch (const Error& error) {
      result_.merge_failure = error.what();
    }
    co_await write_record();
  }

 private:
  uint64_t backup_size() const {
    return align_up(source_->parts.front().disk->size(), kSectorSize);
  }

  Task<> remove_bitmaps_except(std::string backup) {
    OpenOptions peeking = request_.open;
    peeking.file.locking = Locking::kOff;
    try {
      const ProbedFile probed = co_await probe_top_file(*location_, peeking);
      has_bitmaps_ = probed.driver->bitmaps() != nullptr && probed.codec == nullptr &&
                     !location_->is_read_only();
      Json bitmaps;
      if (has_bitmaps_) co_await probed.driver->bitmaps()->list(*probed.headers, true, bitmaps);
      for (const Json& bitmap : bitmaps) {
        const ImageEdit remove{ImageEdit::kRemoveBitmap, bitmap["name"]};
        if (remove.name.starts_with(folder_.bitmap_prefix()) &&
            remove.name != folder_.bitmap_since(backup))
          co_await edit_image(*location_, remove, request_.open);
      }
    } catch (const Error& error) {
      log::debug("{}", error.what());
    }
  }

  // The backup gets the image's own passphrase. One that is once encrypted stays so.
  Task<> choose_passphrase() {
    OpenOptions peeking = backups_;
    peeking.file.locking = Locking::kOff;
    is_encrypted_ = source_->is_secret || request_.format_options.contains("encrypt.format");
    if (!is_encrypted_ && !newest_.empty()) {
      const LocationPtr newest = locate(folder_.path() / newest_);
      ProbedFile probed;
      co_await failure_of(assign(probed, probe_top_file(*newest, peeking)));
      is_encrypted_ = probed.image_info.is_encrypted;
    }
    if (source_->served && source_->is_secret) {
      // The server needed no passphrase for the view, so nothing has yet shown it to be right.
      peeking = request_.open;
      peeking.servers = nullptr;
      peeking.file.locking = Locking::kForceShare;
      peeking.backing.assign(1, NamedFile());
      co_await open_image(*location_, peeking);
    }
    if (!is_encrypted_) co_return;
    const auto passphrase =
        std::make_shared<Secret>(Keyring(request_.open.passphrases).choose(result_.image));
    backups_.passphrases = {.files = {}, .secrets = {passphrase}};
  }

  Task<> open_previous() {
    if (newest_.empty()) co_return;
    OpenOptions options = backups_;
    options.verifies = true;
    const LocationPtr location = locate(folder_.path() / newest_);
    std::string obstacle;
    try {
      previous_ = co_await open_image(*location, options);
      if (previous_->is_secret != is_encrypted_) obstacle = "the last one is not encrypted";
      if (previous_->files.size() >= kMaxBackupChain) obstacle = "the chain has reached its limit";
    } catch (const Error& error) {
      const bool is_lasting = is_damage(error) || error.code() == ENOENT ||
                              error.code() == EINVAL ||
                              (error.code() == EKEYREJECTED && source_->is_secret);
      if (!is_lasting) throw;
      obstacle = error.message().without_remedy().text();
    }
    if (obstacle.empty()) co_return;
    log::warning("{}: this backup is a full one: {}", folder_.path().native(), obstacle);
    previous_.reset();
  }

  Task<> make_target() {
    keyring_.emplace(backups_.passphrases);
    NewImage image;
    image.path = folder_.path() / name_;
    image.size = backup_size();
    image.create_options.format_options = request_.format_options;
    image.create_options.keyring = &*keyring_;
    if (is_encrypted_) image.create_options.format_options["encrypt.format"] = "luks";
    image.spares_guests = source_->served != nullptr;
    image.is_private = is_encrypted_ || has_private_sources(*source_) ||
                       !are_public_from(image.path, source_->locations);
    if (previous_) {
      image.create_options.backing = NamedFile{newest_, backups_.format};
      image.is_private |= !are_public_from(image.path, previous_->locations);
    }
    if (request_.compresses && is_encrypted_)
      log::warning("{}: its backup is encrypted, and so cannot be compressed", result_.image);
    const FileOptions file_options{.writable = true, .cache = CacheMode::kNone};
    target_ = co_await make_image_target(image, backup_format(), file_options,
                                         request_.compresses && !is_encrypted_);
  }

  const BackupRequest& request_;
  const LocationPtr location_;
  BackupFolder folder_;
  OpenOptions backups_;
  std::string newest_;     // The name of the newest backup, or empty.
  std::string name_;       // That of the one being made.
  uint64_t recorded_ = 0;  // See BackupFolder::beyond_bitmaps().
  bool has_bitmaps_ = false;
  bool is_encrypted_ = false;
  std::string why_no_bitmap_;

  std::optional<OpenedImage> source_;
  std::optional<ChangeWatch> watch_;
  std::optional<OpenedImage> previous_;
  std::shared_ptr<const DirtyBitmap> changes_;  // Null if all of the disk has to be read.
  std::optional<Keyring> keyring_;
  TargetPtr target_;
  BackupResult result_;
};

Task<> open_sources(const BackupRequest& request, std::list<ImageBackup>& backups) {
  std::vector<Servers::Wanted> wanted;
  std::ranges::transform(backups, std::back_inserter(wanted), &ImageBackup::view);
  std::vector<std::optional<OpenedImage>> views =
      co_await request.open.servers->freeze(wanted, request.open);
  for (auto view = views.begin(); ImageBackup & backup : backups)
    co_await backup.open_source(std::move(*view++));
}

Task<> make_backups(const BackupRequest& request, std::list<ImageBackup>& backups) {
  BackupFolder::Time time;
  for (const ImageBackup& backup : backups) time = std::max(time, backup.folder().next_time());
  for (ImageBackup& backup : backups) co_await backup.start_bitmap(BackupFolder::name_for(time));
  co_await open_sources(request, backups);
  // All views are made again, so that they still show one moment.
  while (std::ranges::any_of(backups, &ImageBackup::needs_whole_view)) {
    for (ImageBackup& backup : backups) {
      if (backup.distrusts_bitmap()) backup.forget_bitmap();
      backup.close_source();
    }
    co_await open_sources(request, backups);
  }
  for (ImageBackup& backup : backups) co_await backup.copy();
  for (ImageBackup& backup : backups) backup.publish();
  for (ImageBackup& backup : backups) co_await backup.write_record();
}

void require_backup_options(const std::map<std::string, std::string>& options) {
  for (const auto& [key, value] : options) {
    if (key != "compression_type" && !key.starts_with("encrypt."))
      fail(EINVAL, "a backup has no option \"{}\"; it has compression_type and encrypt.*", key);
    if (key == "encrypt.format" && value != "luks")
      fail(EINVAL, "a backup is encrypted only with LUKS; give encrypt.format=luks");
  }
}

}  // namespace

Task<std::vector<BackupResult>> back_up(BackupRequest request) {
  require_backup_options(request.format_options);
  // Several images are opened, but a pipe or a user gives a passphrase once.
  request.open.passphrases.known = std::make_shared<std::vector<Secret>>();
  std::vector<LocationPtr> locations;
  for (const StorageName& image : request.images) {
    if (names_directory(image)) fail(EISDIR, "{}: it is a directory; give the images in it", image);
    locations.push_back(locate(image, request.open.paths.remote));
  }
  const NewDirectory directory(request.directory);
  std::list<ImageBackup> backups;
  for (size_t index = 0; index < locations.size(); ++index)
    backups.emplace_back(request, locations[index], folder_name_for(request.images[index]));

  const std::exception_ptr failure = co_await failure_of(make_backups(request, backups));
  for (ImageBackup& backup : backups) backup.close_source();
  for (ImageBackup& backup : backups) co_await backup.remove_spent_bitmaps();
  if (failure) std::rethrow_exception(failure);
  std::vector<BackupResult> results;
  for (ImageBackup& backup : backups) {
    co_await backup.merge();
    results.push_back(backup.result());
  }
  co_return results;
}

}  // namespace diskport
