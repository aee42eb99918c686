#include "cli/process/pid_file.h"

#include <fcntl.h>
#include <sys/file.h>

#include "io/base/error.h"

namespace diskport {

PidFile::PidFile(const std::filesystem::path& path)
    : path_(std::filesystem::absolute(path)),
      fd_(open(path.c_str(), O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0644)) {
  if (!fd_) fail_system(errno, "{}: cannot create the PID file", path.native());
  if (flock(fd_.get(), LOCK_EX | LOCK_NB) != 0) {
    fail(EBUSY, "{}: a running server owns this PID file; choose another", path.native());
  }
  const std::string text = fmt::format("{}\n", getpid());
  if (ftruncate(fd_.get(), 0) != 0 ||
      write(fd_.get(), text.data(), text.size()) != std::ssize(text)) {
    fail_system(errno, "{}: cannot write the PID file", path.native());
  }
}

PidFile::~PidFile() { unlink(path_.c_str()); }

}  // namespace diskport
