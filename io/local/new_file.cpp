#include "io/local/new_file.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <sys/xattr.h>

#include <cstdio>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/local/local_location.h"

namespace diskport {
namespace {

constexpr std::string_view kTemporaryPrefix = ".diskport-";

[[noreturn]] void refuse_to_overwrite(const std::filesystem::path& path) {
  fail(EEXIST, "{}: it exists; {} to overwrite it", path.native(), Remedy::kOverwrite);
}

UniqueFd open_nameless(const std::filesystem::path& directory, mode_t mode) {
  return UniqueFd(open(directory.c_str(), O_RDWR | O_TMPFILE | O_CLOEXEC, mode));
}

bool give_name(const UniqueFd& nameless, const std::filesystem::path& path) {
  return linkat(AT_FDCWD, path_of_descriptor(nameless.get()).c_str(), AT_FDCWD, path.c_str(),
                AT_SYMLINK_FOLLOW) == 0;
}

// With an ACL, the group's bits in the mode are only a mask, so the mode alone could grant too
// much.
bool copy_permissions(const LocalLocation& model, int fd, bool only_owner) {
  constexpr const char* kAcl = "system.posix_acl_access";
  if (fchown(fd, model.status().st_uid, model.status().st_gid) != 0) return false;
  if (only_owner) return true;
  ByteVector acl(XATTR_SIZE_MAX);
  const ssize_t size = getxattr(model.canonical_name().c_str(), kAcl, acl.data(), acl.size());
  if (size > 0 && fsetxattr(fd, kAcl, acl.data(), size, 0) != 0) return false;
  if (size <= 0) fremovexattr(fd, kAcl);  // It may have inherited one from its directory.
  return fchmod(fd, model.status().st_mode & 0777) == 0;
}

// Tests on an empty file that linkat() works here, since finding that out from the finished file
// would lose it.
bool can_give_name(const std::filesystem::path& path) {
  const UniqueFd trial = open_nameless(path.parent_path(), 0600);
  return trial && give_name(trial, path) && unlink(path.c_str()) == 0;
}

}  // namespace

int rename_without_replacing(const char* from, const char* to) {
  if (renameat2(AT_FDCWD, from, AT_FDCWD, to, RENAME_NOREPLACE) == 0) return 0;
  // NFS and ZFS before 2.2 lack that flag, but have hard links.
  if (errno != EEXIST && link(from, to) == 0) {
    unlink(from);
    return 0;
  }
  if (errno == EEXIST) return -1;
  // Many FUSE file systems have neither, so an empty file holds the name until the rename.
  if (!UniqueFd(open(to, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600))) return -1;
  if (rename(from, to) == 0) return 0;
  const int error = errno;
  unlink(to);
  errno = error;
  return -1;
}

std::shared_ptr<File> open_to_overwrite(const Location& location, FileOptions options) {
  options.writable = true;
  try {
    return location.open(options);
  } catch (const FileInUse&) {
    fail_as<FileInUse>(
        "{}: in use: another program holds its lock; stop that one first, or choose another name",
        location.name());
  }
}

void sync_directory(const std::filesystem::path& path) {
  const UniqueFd directory(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  // Not every file system can sync a directory.
  if (directory && fsync(directory.get()) != 0 && errno != EINVAL && errno != ENOTSUP)
    fail_system(errno, "{}: cannot make its new entry durable", path.native());
}

NewFile::NewFile(const std::filesystem::path& path, bool overwrite, const FileOptions& options,
                 bool is_private)
    : path_(path), is_synced_(options.cache != CacheMode::kUnsafe), is_private_(is_private) {
  std::shared_ptr<const LocalLocation> old;
  if (struct stat status{}; lstat(path.c_str(), &status) == 0) {
    if (stat(path.c_str(), &status) == 0 && !S_ISREG(status.st_mode))
      fail(EINVAL, "{}: not a regular file; choose another path", path.native());
    if (!overwrite) refuse_to_overwrite(path);
    old = LocalLocation::find(path);
    replaced_ = open_to_overwrite(*old, {.locking = options.locking});
    path_ = old->canonical_name();
    replaces_ = true;
  } else if (errno != ENOENT) {
    fail_system(errno, "{}: cannot create it", path.native());
  }
  create(path, options, old.get());
}

NewFile::NewFile(const std::filesystem::path& path, const FileOptions& options,
                 const std::filesystem::path& model)
    : path_(path), is_synced_(options.cache != CacheMode::kUnsafe), replaces_(true) {
  create(path, options, LocalLocation::find(model).get());
}

// `path` is for messages, and `model` may be null.
void NewFile::create(const std::filesystem::path& path, const FileOptions& options,
                     const LocalLocation* model) {
  const std::filesystem::path directory = std::filesystem::absolute(path_).parent_path();
  temporary_ = directory /
               fmt::format("{}{}-{}", kTemporaryPrefix, getpid(), std::hash<std::string>()(path_));
  cleanup_.emplace([this] { unlink(temporary_.c_str()); });
  const mode_t mode = model != nullptr || is_private_ ? 0600 : 0644;
  if (can_give_name(temporary_)) nameless_ = open_nameless(directory, mode);
  UniqueFd fd(nameless_ ? fcntl(nameless_.get(), F_DUPFD_CLOEXEC, 0)
                        : open(temporary_.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, mode));
  if (!fd) fail_system(errno, "{}: cannot create it", path.native());
  if (model != nullptr && !copy_permissions(*model, fd.get(), is_private_))
    log::warning("{}: cannot give it the owner and mode that it should have, so it is private",
                 path.native());
  UniqueFd direct;
  if (bypasses_page_cache(options.cache))
    direct = UniqueFd(open(path_of_descriptor(fd.get()).c_str(), O_RDWR | O_DIRECT | O_CLOEXEC));
  file_ = make_local_file(std::move(fd), std::move(direct), path, options);
}

NewFile::~NewFile() { unlink(temporary_.c_str()); }

void NewFile::remove_leftovers(const std::filesystem::path& directory) {
  for (const std::string& name : LocalLocation::find(directory)->names_in("")) {
    if (name.starts_with(kTemporaryPrefix)) unlink((directory / name).c_str());
  }
}

// Only a rename can replace a file atomically, and that needs a name to start from.
void NewFile::give_temporary_name() {
  // On btrfs, syncing a file that has no name does not make it durable.
  if (!give_name(nameless_, temporary_) || (is_synced_ && fsync(nameless_.get()) != 0)) {
    fail_system(errno, "{}: cannot create it", path_.native());
  }
}

void NewFile::publish() {
  if (nameless_) give_temporary_name();
  const int result = replaces_ ? rename(temporary_.c_str(), path_.c_str())
                               : rename_without_replacing(temporary_.c_str(), path_.c_str());
  if (result != 0 && errno == EEXIST) refuse_to_overwrite(path_);
  if (result != 0) fail_system(errno, "{}: cannot create it", path_.native());
  if (is_synced_) sync_directory(temporary_.parent_path());
}

}  // namespace diskport
