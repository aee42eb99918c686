// A new file is filled under a name that is never served. While requests are held, the old file
// gets a second name, which is never served either, and its first becomes a link to the target.
// That rename is the switch: before it the old file has all writes, and after it the target. See
// formats/image/moved_images.h.
#include "formats/jobs/move.h"

#include <sys/stat.h>
#include <unistd.h>
#include "formats/commands/edit.h"
#include "formats/image/chain.h"
#include "formats/image/locate.h"
#include "formats/image/moved_images.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "formats/image/top_file.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/mirror.h"
#include "formats/jobs/target.h"
#include "io/base/log.h"
#include "io/crypto/digest.h"
#include "io/local/local_location.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

class Mover {
 public:
  Mover(Job& job, const OpenedImage& image, const JobRequest& request)
      : job_(job),
        image_(image),
        request_(request),
        old_(image.top->location),
        old_path_(old_->canonical_name()),
        outdated_path_(old_path_.native() + std::string(kOutdatedSuffix)),
        options_(image.top->options) {}

  Task<> run() {
    require_replaceable_name();
    require_no_leak_into(*image_.top, image_.top->backing_files.size());
    plan();
    const std::exception_ptr failure = co_await failure_of(copy_and_switch());
    if (!failure) co_return;
    if (has_switched_) std::rethrow_exception(failure);
    if (target_) co_await failure_of(target_->parts.front().disk->close());
    if (is_device_ && target_)
      log::warning("{}: it has been partly overwritten; do not use its content", link_.target);
    if (!is_device_) unlink(link_.unfinished_path().c_str());
    std::rethrow_exception(failure);
  }

 private:
  [[noreturn]] void refuse(std::string_view cause, std::string_view remedy) const {
    fail(ENOTSUP, "{}: a restart would not find it after a move, since {}; {}", old_->name(), cause,
         remedy);
  }

  // Tries all that the switch will do to the old name.
  void require_replaceable_name() const {
    constexpr std::string_view kOffline =
        "stop its server, convert it, and change the configuration";
    if (!old_->is_file() || old_->is_remote() || old_->is_range())
      refuse("only the name of a whole local file can become a link", kOffline);
    if (!options_.paths.served_directory.empty())
      refuse("a served directory follows no links", "give it an export of its own");
    if (std::error_code ignored;
        !std::filesystem::is_regular_file(std::filesystem::symlink_status(old_path_, ignored)) ||
        LocalLocation::find(old_path_)->id() != old_->id())
      refuse("it has been deleted or renamed", "give it its name back");
    // A crash just before a switch leaves this name behind.
    if (std::error_code ignored; std::filesystem::equivalent(old_path_, outdated_path_, ignored))
      unlink(outdated_path_.c_str());
    if (std::filesystem::hard_link_count(old_path_) != 1)
      refuse("its other hard links would lead to the outdated copy", "remove those");
    if (link(old_path_.c_str(), outdated_path_.c_str()) != 0) {
      if (errno == EEXIST)
        fail(EEXIST, "{}: it is left from an earlier move; delete or rename it",
             outdated_path_.native());
      refuse(fmt::format("no link can be made in its directory ({})", errno_text(errno)),
             fmt::format("let its server's user write there, or {}", kOffline));
    }
    try {
      replace_by_link(outdated_path_, old_path_);
    } catch (const Error&) {
      unlink(outdated_path_.c_str());
      refuse("its file system has no symbolic links", kOffline);
    }
    unlink(outdated_path_.c_str());
  }

  const Driver* chosen_format() const {
    if (!request_.format.empty()) return find_driver(request_.format);
    if (is_device_) return &raw_driver();
    const Driver* named = format_by_suffix(request_.target);
    return named != nullptr ? named : image_.driver;
  }

  void plan() {
    const std::string& target = request_.target;
    std::error_code ignored;
    is_device_ = names_remote(target) || std::filesystem::is_block_file(target, ignored);
    format_ = chosen_format();
    if (format_ == nullptr || !format_->can_write() ||
        (format_ != &raw_driver() && (is_device_ || is_named_raw(target))))
      fail(EINVAL, "{}: it can take only a raw disk; give a file with the format's suffix",
           StorageName(target));
    if (StorageName(target).shown() != target)
      refuse("a link must hold no secret", "put the credentials into a configuration file");
    if (image_.is_secret && (format_->name() != "qcow2" || !request_.passphrase))
      fail(EPERM, "{}: it is encrypted, and its copy must be too; give a qcow2 file, and {}",
           old_->name(), Remedy::kPassphrase);
    if (!options_.selection.bitmaps.empty() && format_->bitmaps() == nullptr)
      refuse("its export offers a bitmap, which that format cannot hold", "give a qcow2 file");
    for (const auto& option : request_.format_options) {
      if (option.first == format_->traits().data_file_option || option.first == "encrypt.format")
        fail(EINVAL, "{}: a move has no option \"{}\"; use convert for that", old_->name(),
             option.first);
    }
    link_ = {
        std::string(format_->name()),
        fmt::format("{:08x}", static_cast<uint32_t>(fingerprint_of(as_bytes(old_path_.native())))),
        target};
    if (!is_device_ && std::filesystem::exists(std::filesystem::symlink_status(target, ignored)))
      require_way_back();
    may_link_plainly_ = !is_device_ && format_ == image_.driver && !image_.top->probed_raw_disk &&
                        suffix_of(target) == suffix_of(old_path_);
  }

  // The one thing that a move replaces is the link that an earlier move has left.
  void require_way_back() const {
    const std::string& target = request_.target;
    if (std::error_code ignored;
        !std::filesystem::is_symlink(target, ignored) || locate(target)->id() != old_->id())
      fail(EEXIST, "{}: it exists; delete it, or choose another name", target);
    if (format_of_name(target, suffix_of(target)) != format_ ||
        (!options_.format.empty() && options_.format != format_->name()))
      refuse("that name does not tell its format", "choose another");
  }

  Task<> create_file() {
    const Disk& disk = *image_.parts.front().disk;
    Keyring keyring(options_.passphrases);
    CreateOptions create_options;
    create_options.size =
        format_ == &raw_driver() ? disk.size() : align_up(disk.size(), kSectorSize);
    create_options.format_options = request_.format_options;
    if (image_.is_secret) create_options.format_options["encrypt.format"] = "luks";
    create_options.origin = image_.top->origin;
    create_options.keyring = &keyring;
    // The switch will need a link there, so that is tried first.
    replace_by_link(link_.unfinished_path(), "none");
    NewFile file(link_.unfinished_path(), {.writable = true, .locking = Locking::kOff}, old_path_);
    co_await format_->create(*file.file(), create_options);
    // A backup starts its bitmap anew, and needs none that has everything.
    Bitmaps bitmaps = image_.bitmaps;
    bitmaps.insert(image_.enabled_bitmaps.begin(), image_.enabled_bitmaps.end());
    for (const auto& bitmap : bitmaps) {
      if (format_->bitmaps() != nullptr && !bitmap.first.starts_with(kBackupBitmapPrefix))
        co_await format_->bitmaps()->add(*file.file(), bitmap.first, 0);
    }
    co_await file.file()->sync();
    file.publish();
  }

  // It is opened with the rights and the options that a restart will have.
  Task<> open_target() {
    const uint64_t size = image_.parts.front().disk->size();
    if (request_.passphrase) options_.passphrases = {.files = {}, .secrets = {request_.passphrase}};
    LocationPtr location;
    if (is_device_) {
      CreateOptions unused;
      unused.format_options = request_.format_options;
      unused.require_all_taken("a block device");
      location = locate(request_.target, options_.paths.remote);
      require_other_than(image_.files, *location);
      prepare_device(*location, size, request_.overwrite);
    } else {
      co_await create_file();
      location = LocalLocation::find_as(link_.unfinished_path(), request_.target);
    }
    location->set_linked_format(link_.format);
    OpenOptions options = options_;
    options.backing.clear();
    target_ = co_await open_image(*location, options);
    if (!target_->top)
      fail(EROFS, "{}: it cannot be written; choose another target", location->name());
    require_device_size(location->name(), target_->parts.front().disk->size(), size);
    for (const auto& bitmap : target_->enabled_bitmaps) bitmap.second->mark(GuestOffset(0), size);
  }

  Task<> copy_and_switch() {
    co_await open_target();
    const std::shared_ptr<Disk> disk = image_.parts.front().disk;
    const std::string path = is_device_ ? "" : link_.unfinished_path();
    mirror_ = std::make_shared<Mirror>(job_, disk, target_->parts.front().disk, path);
    co_await follow_with(*disk, mirror_);
    std::exception_ptr failure = co_await failure_of(mirror_->catch_up());
    if (!failure)
      failure = co_await failure_of(job_.change_image(std::bind_front(&Mover::switch_over, this)));
    if (!has_switched_) co_await follow_with(*disk, nullptr);
    if (failure) std::rethrow_exception(failure);
  }

  static Task<> follow_with(Disk& disk, std::shared_ptr<ChangeFollower> follower) {
    const Disk::Hold hold = co_await disk.hold(Disk::Requests::kChanges);
    disk.set_follower(follower);
  }

  Task<> switch_over(OpenedImage& image) {
    co_await switch_in_use(image, *target_, std::bind_front(&Mover::commit, this));
    if (is_device_) co_return;
    // Following the link renames the target.
    follow_move_links(old_path_, options_.paths.remote);
    if (!may_link_plainly_) co_return;
    replace_by_link(old_path_, request_.target);
    sync_directory(old_path_.parent_path());
  }

  // The names may have changed during the copy, so these two look again.
  void keep_old_file() const {
    if (link(old_path_.c_str(), outdated_path_.c_str()) != 0)
      fail_system(errno, "{}: cannot create it", outdated_path_.native());
    if (std::error_code ignored; std::filesystem::hard_link_count(outdated_path_, ignored) == 2 &&
                                 !std::filesystem::is_symlink(outdated_path_, ignored) &&
                                 LocalLocation::find(outdated_path_)->id() == old_->id())
      return;
    unlink(outdated_path_.c_str());
    refuse("it has been renamed or linked meanwhile", "give it its one name back");
  }

  // Takes the target's name with a link to the old one. Returns false if it is one already.
  bool claim_target() const {
    if (is_device_) return false;
    if (symlink(old_path_.c_str(), link_.target.c_str()) == 0) return true;
    if (errno != EEXIST) fail_system(errno, "{}: cannot create it", link_.target);
    require_way_back();
    return false;
  }

  // REQUIRES: all requests are held.
  void commit() {
    mirror_->require_equal();
    keep_old_file();
    bool has_claimed = false;
    try {
      has_claimed = claim_target();
      replace_by_link(old_path_, link_.text());
    } catch (const Error&) {
      if (has_claimed) unlink(link_.target.c_str());
      unlink(outdated_path_.c_str());
      throw;
    }
    has_switched_ = true;
    image_.parts.front().disk->set_follower(nullptr);
    try {
      sync_directory(old_path_.parent_path());
    } catch (const Error& error) {
      log::error(
          "{}; a power loss may bring the outdated copy back, so configure the server with {}",
          error.what(), link_.target);
    }
  }

  Job& job_;
  const OpenedImage& image_;
  const JobRequest& request_;
  const LocationPtr old_;
  const std::filesystem::path old_path_;
  const std::filesystem::path outdated_path_;
  OpenOptions options_;

  const Driver* format_ = nullptr;
  bool is_device_ = false;
  bool may_link_plainly_ = false;
  MoveLink link_;
  std::optional<OpenedImage> target_;
  std::shared_ptr<Mirror> mirror_;
  bool has_switched_ = false;
};

// Returns null unless the image is encrypted. It is verified, since the copy must get the one that
// a restart will be given. The rule for named files is lifted, since none of their content is
// shown.
Task<std::shared_ptr<const Secret>> passphrase_of(const Location& image, OpenOptions options) {
  options.servers = nullptr;
  options.file.locking = Locking::kOff;
  options.paths.allowed_directories.emplace_back("/");
  std::vector<ProbedFile> chain;
  co_await failure_of(probe_chain(image, options, chain));
  if (!has_secret_data(chain)) co_return nullptr;
  Keyring keyring(options.passphrases);
  co_await open_chain(chain, options, keyring);
  co_return std::make_shared<Secret>(keyring.choose(image.name()));
}

// Has a link that led to the old name lead to the new one, so that it no longer needs the old
// storage.
void shorten_link(const std::filesystem::path& name, const std::filesystem::path& old_name) {
  std::error_code error;
  const std::filesystem::path own_text = std::filesystem::read_symlink(name, error);
  if (error) return;
  std::optional<MoveLink> own = MoveLink::parse(own_text);
  const std::string next_text = std::filesystem::read_symlink(old_name, error);
  if (error || (own ? std::filesystem::path(own->target) : own_text) != old_name) return;
  if (own) own->target = next_text;
  replace_by_link(name, own && !MoveLink::parse(next_text) ? own->text() : next_text);
  sync_directory(std::filesystem::absolute(name).parent_path());
}

}  // namespace

Task<> move_image(Job& job, const OpenedImage& image, const JobRequest& request) {
  Mover mover(job, image, request);
  co_await mover.run();
}

Task<Moved> move_image(StorageName image, StorageName target, JobRequest request,
                       OpenOptions options) {
  const LocationPtr location = locate(image, options.paths.remote);
  request.target = target.with_secrets();
  if (!names_remote(target)) {
    std::filesystem::path path = std::filesystem::absolute(request.target);
    if (!path.has_filename() || names_directory(target)) path /= base_name_of(image);
    std::error_code error;
    const std::filesystem::path directory = std::filesystem::canonical(path.parent_path(), error);
    if (error)
      fail_system(error.value(), "{}: cannot find this directory", path.parent_path().native());
    request.target = directory / path.filename();
  }
  options.passphrases.known = std::make_shared<std::vector<Secret>>();
  request.passphrase = co_await passphrase_of(*location, options);
  co_await run_job(*location, request, options);
  shorten_link(image.with_secrets(), location->canonical_name());
  co_return Moved{request.target, location->canonical_name() + std::string(kOutdatedSuffix)};
}

}  // namespace diskport
