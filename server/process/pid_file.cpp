#include "server/process/pid_file.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "io/base/error.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

constexpr mode_t kPidFileMode = 0644;

[[noreturn]] void fail_to_create(const std::filesystem::path& path, int error) {
  fail(error, "{}: cannot create the PID file ({}); choose another path", path.native(),
       errno_text(error));
}

}  // namespace

PidFile::PidFile(const std::filesystem::path& path)
    : path_(std::filesystem::absolute(path)),
      fd_(open(path.c_str(), O_WRONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC)) {
  if (!fd_) {
    if (errno != ENOENT || eaccess(path_.parent_path().c_str(), W_OK | X_OK) != 0)
      fail_to_create(path_, errno);
    return;
  }
  struct stat status{};
  if (fstat(fd_.get(), &status) != 0 || !S_ISREG(status.st_mode))
    fail(EINVAL, "{}: not a regular file; choose another PID file", path_.native());
  lock();
  // An empty file is kept, because the caller has made it and may hold it open.
  if (status.st_size == 0) return;
  if (unlink(path_.c_str()) == 0) {
    fd_ = UniqueFd();
  } else if (ftruncate(fd_.get(), 0) != 0) {
    fail_to_create(path_, errno);
  }
}

PidFile::~PidFile() {
  // The caller may have removed the file, and another server may have taken its name since.
  struct stat own{};
  struct stat now{};
  if (fd_ && fstat(fd_.get(), &own) == 0 && lstat(path_.c_str(), &now) == 0 &&
      own.st_dev == now.st_dev && own.st_ino == now.st_ino)
    unlink(path_.c_str());
}

void PidFile::publish() {
  if (fd_) {
    write_id();
    return;
  }
  std::string temporary = path_.parent_path() / ".diskport-XXXXXX";
  fd_ = UniqueFd(mkostemp(temporary.data(), O_CLOEXEC));
  if (!fd_) fail_to_create(path_, errno);
  try {
    fchmod(fd_.get(), kPidFileMode);
    lock();
    write_id();
    if (rename_without_replacing(temporary.c_str(), path_.c_str()) != 0)
      fail_to_create(path_, errno);
  } catch (const Error&) {
    unlink(temporary.c_str());
    throw;
  }
}

void PidFile::lock() const {
  if (flock(fd_.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
    fail(EBUSY, "{}: a running server owns this PID file; choose another", path_.native());
}

void PidFile::write_id() const {
  const std::string text = fmt::format("{}\n", getpid());
  if (pwrite(fd_.get(), text.data(), text.size(), 0) != std::ssize(text))
    fail_system(errno, "{}: cannot write the PID file", path_.native());
}

}  // namespace diskport
