#include "io/local/new_file.h"

#include <fcntl.h>

#include <cstdio>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/local/local_location.h"

namespace diskport {
namespace {

[[noreturn]] void refuse_to_overwrite(const std::filesystem::path& path) {
  fail(EEXIST, "{}: it exists; {} to overwrite it", path.native(), Remedy::kOverwrite);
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

NewFile::NewFile(const std::filesystem::path& path, bool overwrite, Locking locking) : path_(path) {
  std::shared_ptr<const LocalLocation> old;
  if (struct stat status{}; lstat(path.c_str(), &status) == 0) {
    if (!overwrite) refuse_to_overwrite(path);
    old = LocalLocation::find(path);
    if (!old->is_file()) fail(EINVAL, "{}: not a regular file; choose another path", path.native());
    replaced_ = old->open({.writable = true, .locking = locking});
    path_ = old->canonical_name();
  }
  temporary_ = path_.parent_path() /
               fmt::format(".diskport-{}-{}", getpid(), std::hash<std::string>()(path_));
  cleanup_.emplace([this] { unlink(temporary_.c_str()); });
  UniqueFd fd(open(temporary_.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, old ? 0600 : 0644));
  if (!fd) fail_system(errno, "{}: cannot create it", path.native());
  if (old && (fchown(fd.get(), old->status().st_uid, old->status().st_gid) != 0 ||
              fchmod(fd.get(), old->status().st_mode & 0777) != 0)) {
    log::warning("{}: cannot keep its owner and mode, so it is private now", path.native());
  }
  file_ = std::make_unique<HostFile>(std::move(fd), path);
}

NewFile::~NewFile() { unlink(temporary_.c_str()); }

void NewFile::publish() {
  const int result = replaced_ ? rename(temporary_.c_str(), path_.c_str())
                               : rename_without_replacing(temporary_.c_str(), path_.c_str());
  if (result != 0 && errno == EEXIST) refuse_to_overwrite(path_);
  if (result != 0) fail_system(errno, "{}: cannot create it", path_.native());
  const UniqueFd directory(
      open(std::filesystem::absolute(path_).parent_path().c_str(), O_RDONLY | O_CLOEXEC));
  // Not every file system can sync a directory.
  if (directory && fsync(directory.get()) != 0 && errno != EINVAL && errno != ENOTSUP)
    fail_system(errno, "{}: cannot make it durable", path_.native());
}

}  // namespace diskport
