#include "io/local/local_location.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <thread>
#include <utility>

#include "io/base/access_advice.h"
#include "io/base/error.h"
#include "io/base/heritage.h"
#include "io/base/log.h"
#include "io/file/aligned_file.h"
#include "io/local/host_file.h"
#include "io/local/image_lock.h"
#include "io/local/process_lock.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

Alignment direct_alignment(int fd) {
  constexpr uint64_t kSafeAlignment = 4 * kKiB;
  struct statx status{};
  if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
      (status.stx_mask & STATX_DIOALIGN) != 0 && status.stx_dio_offset_align != 0) {
    return {.block = status.stx_dio_offset_align, .memory = status.stx_dio_mem_align};
  }
  if (int sector = 0; ioctl(fd, BLKSSZGET, &sector) == 0) {
    return {.block = static_cast<uint64_t>(sector), .memory = kSafeAlignment};
  }
  return {.block = kSafeAlignment, .memory = kSafeAlignment};
}

Location::Kind kind_of(const struct stat& status) {
  if (S_ISREG(status.st_mode)) return Location::Kind::kFile;
  if (S_ISBLK(status.st_mode)) return Location::Kind::kBlockDevice;
  return S_ISDIR(status.st_mode) ? Location::Kind::kDirectory : Location::Kind::kOther;
}

// The other locks are declared last so that they go first. Whoever then gets the file's own lock
// finds these free too.
struct LockedFile {
  std::shared_ptr<File> file;
  UniqueFd first;  // It has taken the lock, if `file` was opened after it.
  std::optional<ProcessLock> lock;
  std::optional<Bequest> bequest;
};

uint64_t nanoseconds(const timespec& time) {
  return (static_cast<uint64_t>(time.tv_sec) * 1'000'000'000) + static_cast<uint64_t>(time.tv_nsec);
}

}  // namespace

std::shared_ptr<const LocalLocation> LocalLocation::find(fs::path path) {
  return std::make_shared<const LocalLocation>(Private(), std::move(path));
}

std::shared_ptr<const LocalLocation> LocalLocation::find_as(fs::path path, fs::path name) {
  const auto location = std::make_shared<LocalLocation>(Private(), std::move(path));
  location->real_path_.replace_filename(name.filename());
  location->path_ = std::move(name);
  return location;
}

LocalLocation::LocalLocation(Private /*key*/, fs::path path)
    : path_(std::move(path)), handle_(::open(path_.c_str(), O_PATH | O_CLOEXEC)) {
  if (!handle_) fail_to_access(path_, "open it", errno);
  status_ = current_status();
  std::error_code error;
  real_path_ = fs::read_symlink(path_of_descriptor(handle_.get()), error);
  if (error) fail_system(error.value(), "{}: cannot resolve it; mount /proc", name());
  if (S_ISDIR(status_.st_mode)) handle_ = UniqueFd();
}

struct stat LocalLocation::current_status() const {
  struct stat status{};
  if ((handle_ ? fstat(handle_.get(), &status) : stat(real_path_.c_str(), &status)) != 0)
    fail_system(errno, "{}: cannot examine it", name());
  return status;
}

Location::Kind LocalLocation::kind() const { return kind_of(status_); }

FileId LocalLocation::id() const {
  return fmt::format("local:{}:{}", status_.st_dev, status_.st_ino);
}

FileStamp LocalLocation::stamp() const {
  const struct stat status = current_status();
  return {.size = static_cast<uint64_t>(status.st_size),
          .content_version = nanoseconds(status.st_mtim),
          .metadata_version = nanoseconds(status.st_ctim)};
}

uint64_t LocalLocation::allocated_size() const {
  return static_cast<uint64_t>(status_.st_blocks) * kSectorSize;
}

std::optional<Permissions> LocalLocation::permissions() const {
  const struct stat status = current_status();
  return Permissions{status.st_uid, status.st_gid, status.st_mode};
}

bool LocalLocation::is_public_from(const std::string& directory) const {
  if (kind() == Kind::kOther || (current_status().st_mode & S_IROTH) == 0) return false;
  for (fs::path above = real_path_.parent_path();
       above.has_relative_path() && !is_below(directory, above); above = above.parent_path()) {
    if (struct stat status{}; stat(above.c_str(), &status) != 0 || (status.st_mode & S_IXOTH) == 0)
      return false;
  }
  return true;
}

bool LocalLocation::has_moved() const {
  struct stat status{};
  return lstat(real_path_.c_str(), &status) == 0 && S_ISLNK(status.st_mode) &&
         lstat((real_path_.native() + std::string(kOutdatedSuffix)).c_str(), &status) == 0 &&
         status.st_dev == status_.st_dev && status.st_ino == status_.st_ino;
}

// NFS and FUSE give a deleted file a hidden name for as long as it is open.
bool LocalLocation::is_deleted() const {
  if (!handle_) return false;
  std::error_code unknown;
  const std::string now = fs::read_symlink(path_of_descriptor(handle_.get()), unknown).filename();
  return current_status().st_nlink == 0 || now.starts_with(".nfs") ||
         now.starts_with(".fuse_hidden");
}

// The claim fails while the host uses the device, and keeps the host from starting to. A server
// that has just ended may keep its own for a moment longer than its lock.
UniqueFd LocalLocation::claim_device(int flags) const {
  constexpr int kTries = 30;
  for (int tries = 0; tries < kTries; ++tries) {
    UniqueFd fd(::open(path_of_descriptor(handle_.get()).c_str(), flags | O_EXCL | O_CLOEXEC));
    if (fd) return fd;
    if (errno != EBUSY) fail_to_access(path_, "open it", errno, Intent::kWrite);
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  fail(EBUSY, "{}: it is mounted or otherwise in use, so it is not written; `lsblk` shows by what",
       name());
}

UniqueFd LocalLocation::reopen(int flags) const {
  UniqueFd fd(::open(path_of_descriptor(handle_.get()).c_str(), flags | O_CLOEXEC));
  if (fd) return fd;
  const int error = errno;
  if (error == EINVAL && (flags & O_DIRECT) != 0) {
    fail(error, "{}: its file system has no O_DIRECT; {}", name(), Remedy::kPageCache);
  }
  const Intent intent = (flags & O_ACCMODE) == O_RDWR ? Intent::kWrite : Intent::kRead;
  // A file is opened for reading before it is opened for writing, so reading is known to work.
  if (intent == Intent::kWrite && (error == EACCES || error == EROFS || error == EPERM)) {
    fail(error, "{}: cannot open it for writing: {}, or {} to serve it read-only", name(),
         explain_access_error(path_, error, intent), Remedy::kReadOnly);
  }
  fail_to_access(path_, "open it", error, intent);
}

bool LocalLocation::is_being_written() const { return has_locked_writer(reopen(O_RDONLY).get()); }

bool LocalLocation::is_written_by(uid_t user) const {
  return has_writer_of_user(reopen(O_RDONLY).get(), user);
}

bool LocalLocation::is_lockable(bool for_writing) const {
  return diskport::is_lockable(reopen(O_RDONLY).get(), name(), for_writing);
}

UniqueFd LocalLocation::open_for_keeper() const {
  UniqueFd fd = reopen(O_RDWR);
  share_image_lock(fd.get(), name(), CoWriter::kKeeper);
  return fd;
}

std::shared_ptr<File> LocalLocation::open(const FileOptions& options) const {
  if (is_directory()) fail(EISDIR, "{}: it is a directory; give a file in it", name());
  if (kind() == Kind::kOther) {
    fail(EINVAL, "{}: not a regular file or a block device", name());
  }
  const int access = options.writable ? O_RDWR : O_RDONLY;
  UniqueFd fd = reopen(access);
  const bool is_written_device = options.writable && !is_file();
  if (int read_only = 0;
      is_written_device && ioctl(fd.get(), BLKROGET, &read_only) == 0 && read_only != 0) {
    fail(EROFS, "{}: the device is read-only; {}", name(), Remedy::kReadOnly);
  }
  const auto lock_name = [this](int mode) {
    return fmt::format("{}{} {}", kLockBequest, id(), mode);
  };
  if (options.locking == Locking::kOn) {
    // A writer's lock also serves a reader, as it did after the reload that made it one.
    std::optional<Heirloom> locked = inherited(lock_name(O_RDWR));
    if (!locked) locked = inherited(lock_name(access));
    if (locked) {
      fd = std::move(locked->fd);
    } else {
      lock_image(fd.get(), path_, options.writable);
    }
  }
  const int locked_fd = fd.get();
  const auto opened = std::make_shared<LockedFile>();
  if (takes_process_lock(options.locking)) opened->lock.emplace(id(), name(), options.writable);
  // A move has its lock until the name leads elsewhere, so this comes after the locking.
  if (has_moved()) fail_as<FileHasMoved>("{}: it has just been moved; try again", name());
  const auto open_again = [&](int flags) {
    UniqueFd again = is_written_device ? claim_device(flags) : reopen(flags);
    if (options.writable && options.locking == Locking::kOn)
      share_image_lock(again.get(), name(), CoWriter::kOwnFile);
    return again;
  };
  // Zeroing and discarding must go through the descriptor that has the claim. Through any other,
  // they fail if the page cache is busy with the range.
  UniqueFd direct;
  if (bypasses_page_cache(options.cache)) {
    direct = open_again(access | O_DIRECT);
  } else if (is_written_device) {
    opened->first = std::exchange(fd, open_again(access));
  }
  opened->file = make_local_file(std::move(fd), std::move(direct), name(), options);
  if (options.locking == Locking::kOn)
    opened->bequest.emplace(lock_name(access), locked_fd, name());
  return {opened, opened->file.get()};
}

std::shared_ptr<File> make_local_file(UniqueFd fd, UniqueFd direct_fd, const std::string& name,
                                      const FileOptions& options) {
  const auto syncs =
      options.cache == CacheMode::kUnsafe ? HostFile::Syncs::kIgnored : HostFile::Syncs::kHonoured;
  const auto host_file = [&](UniqueFd descriptor) {
    auto file = std::make_unique<HostFile>(std::move(descriptor), name, syncs);
    if (options.locking == Locking::kForceShare) file->expect_other_writer();
    return file;
  };
  if (!direct_fd) return host_file(std::move(fd));

  // A sync through either descriptor covers both.
  auto buffered = std::make_unique<HostFile>(std::move(fd), name, HostFile::Syncs::kIgnored);
  const Alignment alignment = direct_alignment(direct_fd.get());
  return std::make_shared<AlignedFile>(host_file(std::move(direct_fd)), std::move(buffered),
                                       alignment);
}

// A file that was reached through a symbolic link is in two directories. QEMU looks in the link's,
// so that one comes first.
LocationPtr LocalLocation::resolve(const std::string& name, Fallback fallback) const {
  if (is_directory()) return find(real_path_ / name);
  std::vector<fs::path> candidates{path_.parent_path() / name, real_path_.parent_path() / name};
  if (fallback == Fallback::kWorkingDirectory) candidates.emplace_back(name);
  std::error_code ignored;
  const auto found = std::ranges::find_if(
      candidates, [&](const fs::path& path) { return fs::exists(path, ignored); });
  return find(found == candidates.end() ? candidates.front() : *found);
}

bool LocalLocation::is_beside(const Location& other) const {
  std::error_code ignored;
  const fs::path directory = directory_of(other);
  return directory == real_path_.parent_path() ||
         directory == fs::canonical(fs::absolute(path_).parent_path(), ignored);
}

LocationPtr LocalLocation::find_companion(std::string_view suffix) const {
  for (fs::path path : {path_, real_path_}) {
    path += suffix;
    if (std::error_code ignored; !fs::exists(path, ignored)) continue;
    const std::shared_ptr<const LocalLocation> companion = find(path);
    const struct stat& theirs = companion->status_;
    const bool has_trusted_owner =
        theirs.st_uid == status_.st_uid || theirs.st_uid == 0 || theirs.st_uid == geteuid();
    mode_t trusted_writers = status_.st_mode & S_IWOTH;
    if (theirs.st_gid == status_.st_gid) trusted_writers |= status_.st_mode & S_IWGRP;
    if (!has_trusted_owner || (theirs.st_mode & (S_IWGRP | S_IWOTH) & ~trusted_writers) != 0) {
      fail(EPERM,
           "{}: it can be changed by users who cannot change {}; give both the same owner and mode",
           companion->name(), name());
    }
    return companion;
  }
  return nullptr;
}

std::vector<std::string> LocalLocation::names_in(const std::string& directory) const {
  std::vector<std::string> names;
  std::error_code error;
  const fs::path base = is_directory() ? real_path_ : real_path_.parent_path();
  for (fs::directory_iterator next(base / directory, error); !error && next != fs::end(next);
       next.increment(error)) {
    names.push_back(next->path().filename());
  }
  std::ranges::sort(names);
  return names;
}

void LocalLocation::require_listable() const {
  if (eaccess(real_path_.c_str(), R_OK | X_OK) == 0) return;
  fail_to_access(path_, "list this directory", errno);
}

std::vector<std::string> LocalLocation::list(std::span<const std::string_view> skipped) const {
  require_listable();
  std::vector<fs::path> paths;
  std::error_code error;
  for (fs::recursive_directory_iterator next(real_path_,
                                             fs::directory_options::skip_permission_denied, error);
       !error && next != fs::end(next); next.increment(error)) {
    paths.push_back(next->path().lexically_relative(real_path_));
    if (std::ranges::count(skipped, next->path().filename().native()) != 0)
      next.disable_recursion_pending();
  }
  if (error) log::warning("{}: cannot list all of it: {}", name(), error.message());
  std::ranges::sort(paths);
  return {paths.begin(), paths.end()};
}

std::optional<Location::Kind> LocalLocation::kind_of_entry(const std::string& name) const {
  struct stat status{};
  if (lstat((real_path_ / name).c_str(), &status) != 0) return std::nullopt;
  return kind_of(status);
}

}  // namespace diskport
