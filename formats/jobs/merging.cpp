// A merge changes the oldest backup in place, so that it costs no more than the next one holds.
//
//   1. The oldest gets a second name, kUnfinishedMerge.
//   2. The next names that as its backing file.
//   3. The oldest loses its first name, since it is about to stop being that backup.
//   4. What the next holds is written into it.
//   5. It is renamed over the next.
//
// Where that cannot be done, the next is written anew as a full backup.
#include "formats/jobs/merging.h"

#include <sys/stat.h>
#include <unistd.h>

#include "formats/commands/edit.h"
#include "formats/image/locate.h"
#include "formats/image/opened_image.h"
#include "formats/image/probe.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/differences.h"
#include "formats/jobs/disk_filler.h"
#include "formats/jobs/target.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

constexpr std::string_view kUnfinishedMerge = "unfinished-merge";
constexpr std::string_view kUnfinishedCopy = "unfinished-copy";

Task<> mark_own_units(Disk& overlay, DirtyBitmap& units) {
  bool was_own = false;
  for (GuestOffset offset; offset.value() < overlay.size();) {
    const std::vector<BlockStatus> entries =
        co_await overlay.status(offset, overlay.size() - offset.value(), kStatusEntries);
    for (const BlockStatus& entry : entries) {
      const bool is_own = entry.depth != 0;
      if (std::exchange(was_own, is_own) != is_own && offset.within(kBackupUnit) != 0)
        fail(ENOTSUP, "{}: it has smaller clusters than a backup; convert it to a full one",
             overlay.name());
      if (is_own) units.mark(offset, entry.length);
      offset += entry.length;
    }
  }
}

class Merger {
 public:
  Merger(const BackupFolder& folder, const MergeOptions& options, std::vector<std::string>& dropped)
      : folder_(folder), options_(options), dropped_(dropped) {}

  Task<> run(size_t keep) {
    remove(kUnfinishedCopy);
    if (std::error_code ignored; std::filesystem::exists(path_of(kUnfinishedMerge), ignored))
      co_await resume();
    for (std::vector<std::string> names = folder_.backups(); names.size() > keep;
         names.erase(names.begin()))
      co_await drop(names[0], names[1]);
  }

 private:
  std::filesystem::path path_of(std::string_view name) const { return folder_.path() / name; }

  void remove(std::string_view name) const {
    if (unlink(path_of(name).c_str()) == 0) return sync_directory(folder_.path());
    if (errno != ENOENT) fail_system(errno, "{}: cannot delete it", path_of(name).native());
  }

  void remove_backup(const std::string& name) {
    remove(name);
    dropped_.push_back(name);
  }

  void replace(const std::string& name, std::string_view by) const {
    if (rename(path_of(by).c_str(), path_of(name).c_str()) != 0)
      fail_system(errno, "{}: cannot replace it", path_of(name).native());
    sync_directory(folder_.path());
  }

  Task<ProbedFile> peek_at(std::string name) const {
    OpenOptions options = options_.open;
    options.file.locking = Locking::kOff;
    const LocationPtr location = locate(path_of(name));
    co_return co_await probe_top_file(*location, options);
  }

  static bool rests_on(const ProbedFile& backup, std::string_view name) {
    return backup.image_info.backing && backup.image_info.backing->name.with_secrets() == name;
  }

  Task<OpenedImage> open_base() const {
    OpenOptions options = options_.open;
    options.file.writable = true;
    const LocationPtr location = locate(path_of(kUnfinishedMerge));
    co_return co_await open_image(*location, options);
  }

  Task<> drop(std::string oldest, std::string next) {
    const ProbedFile overlay = co_await peek_at(next);
    if (!rests_on(overlay, oldest)) co_return remove_backup(oldest);
    const bool is_linked = co_await try_to_link(oldest, overlay);
    if (!is_linked) {
      co_await write_anew(next);
      co_return remove_backup(oldest);
    }
    OpenedImage base;
    std::exception_ptr failure = co_await failure_of(assign(base, open_base()));
    std::shared_ptr<File> file;
    try {
      if (failure) std::rethrow_exception(failure);
      file = overlay.location->open({.writable = true, .locking = options_.open.file.locking});
    } catch (const Error&) {
      remove(kUnfinishedMerge);
      throw;
    }
    const NamedFile unfinished{std::string(kUnfinishedMerge), options_.open.format};
    co_await overlay.driver->set_backing(*file, unfinished);
    file.reset();
    remove_backup(oldest);
    co_await finish(base, next);
  }

  // A file that has other names may be part of someone's copy of the directory.
  Task<bool> try_to_link(std::string oldest, const ProbedFile& overlay) const {
    const ProbedFile base = co_await peek_at(oldest);
    struct stat status{};
    if (base.image_info.backing ||
        base.image_info.parts.front().size != overlay.image_info.parts.front().size ||
        lstat(path_of(oldest).c_str(), &status) != 0 || !S_ISREG(status.st_mode) ||
        status.st_nlink != 1 ||
        link(path_of(oldest).c_str(), path_of(kUnfinishedMerge).c_str()) != 0)
      co_return false;
    sync_directory(folder_.path());
    co_return true;
  }

  Task<> finish(const OpenedImage& base, std::string next) const {
    OpenOptions alone = options_.open;
    alone.backing.emplace_back();
    const LocationPtr location = locate(path_of(next));
    const OpenedImage overlay = co_await open_image(*location, alone);
    co_await commit_overlay(*overlay.parts.front().disk, base.parts.front().disk,
                            options_.compresses && !base.is_secret, options_.rate);
    replace(next, kUnfinishedMerge);
  }

  Task<> resume() {
    const LocationPtr unfinished = locate(path_of(kUnfinishedMerge));
    std::vector<std::string> names = folder_.backups();
    const bool has_first_name =
        !names.empty() && locate(path_of(names.front()))->id() == unfinished->id();
    const size_t next = has_first_name ? 1 : 0;
    bool is_needed = false;
    if (next < names.size()) {
      const ProbedFile overlay = co_await peek_at(names[next]);
      is_needed = rests_on(overlay, kUnfinishedMerge);
    }
    if (!is_needed && has_first_name) co_return remove(kUnfinishedMerge);
    if (!is_needed) {
      fail(EEXIST, "{}: the oldest backup does not rest on it; delete it if no other one does",
           unfinished->name());
    }
    if (has_first_name) remove_backup(names.front());
    // The interruption may have leaked clusters.
    const ImageEdit repair{.kind = ImageEdit::kRepair};
    co_await edit_image(*unfinished, repair, options_.open);
    const OpenedImage base = co_await open_base();
    co_await finish(base, names[next]);
  }

  Task<> write_anew(std::string name) const {
    OpenOptions options = options_.open;
    options.verifies = true;
    const LocationPtr location = locate(path_of(name));
    const OpenedImage backup = co_await open_image(*location, options);
    Disk& disk = *backup.parts.front().disk;
    Keyring keyring(options.passphrases);
    NewImage image;
    image.path = path_of(kUnfinishedCopy);
    image.size = disk.size();
    image.create_options.format_options = options_.format_options;
    image.create_options.keyring = &keyring;
    if (backup.is_secret) image.create_options.format_options["encrypt.format"] = "luks";
    image.is_private = backup.is_secret || !are_public_from(image.path, backup.locations);
    const bool compresses =
        options_.compresses && !image.create_options.format_options.contains("encrypt.format");
    const FileOptions file_options{.writable = true, .cache = CacheMode::kNone};
    const TargetPtr target =
        co_await make_image_target(image, *backup.driver, file_options, compresses);

    DirtyBitmap units(disk.size(), kBackupUnit);
    co_await mark_data(disk, *DirtyBitmap::all_dirty(), units);
    const Differences all{.disk = &disk,
                          .units = &units,
                          .name = disk.name(),
                          .activity = "merging",
                          .rate = options_.rate};
    const auto write = std::bind_front(&ConversionTarget::write, target.get());
    co_await copy_differences(all, write);
    co_await target->close();
    target->publish();
    replace(name, kUnfinishedCopy);
  }

  const BackupFolder& folder_;
  const MergeOptions& options_;
  std::vector<std::string>& dropped_;
};

}  // namespace

Task<> drop_oldest_backups(const BackupFolder& folder, size_t keep, const MergeOptions& options,
                           std::vector<std::string>& dropped) {
  Merger merger(folder, options, dropped);
  co_await merger.run(keep);
}

Task<> commit_overlay(Disk& overlay, std::shared_ptr<Disk> base, bool compresses, uint64_t rate) {
  DirtyBitmap units(overlay.size(), kBackupUnit);
  co_await mark_own_units(overlay, units);
  DiskFiller filler(std::move(base), {.stores_zeros = true, .compresses = compresses});
  const Differences own{.disk = &overlay,
                        .units = &units,
                        .name = overlay.name(),
                        .activity = "merging",
                        .rate = rate};
  const auto write = std::bind_front(&DiskFiller::write, &filler);
  uint64_t bytes_read = 0;
  const std::exception_ptr failure =
      co_await failure_of(assign(bytes_read, copy_differences(own, write)));
  co_await filler.close();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace diskport
