#include "server/process/background.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <array>
#include <climits>
#include <csignal>
#include <tuple>

#include "io/bytes.h"
#include "io/error.h"
#include "io/log.h"

namespace diskport {
namespace {

[[noreturn]] void wait_for_child(pid_t child, const UniqueFd& from_child,
                                 const Background::Farewell& farewell) {
  std::array<char, PIPE_BUF> note{};
  if (TEMP_FAILURE_RETRY(read(from_child.get(), note.data(), note.size() - 1)) > 0) {
    const int code = farewell ? farewell(note.data()) : 0;
    _exit(std::fflush(stdout) == 0 ? code : 1);
  }
  int status = 0;
  waitpid(child, &status, 0);
  _exit(WIFEXITED(status) && WEXITSTATUS(status) != 0 ? WEXITSTATUS(status) : 1);
}

}  // namespace

Background::Background(const Farewell& in_parent) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) fail_system(errno, "cannot go into the background");
  const UniqueFd from_child(ends[0]);
  to_parent_ = UniqueFd(ends[1]);
  const pid_t child = fork();
  if (child < 0) fail_system(errno, "cannot go into the background");
  if (child == 0) return;
  to_parent_ = UniqueFd();
  wait_for_child(child, from_child, in_parent);
}

void Background::ready(bool keep_stderr, const std::string& note) {
  setsid();  // not before: until now Ctrl-C and a prompt need the terminal
  const UniqueFd nowhere(open("/dev/null", O_RDWR | O_CLOEXEC));
  dup2(nowhere.get(), STDIN_FILENO);
  dup2(nowhere.get(), STDOUT_FILENO);
  if (!keep_stderr) {
    log::switch_to_syslog();
    dup2(nowhere.get(), STDERR_FILENO);
  }
  if (write(to_parent_.get(), note.data(), note.size()) < 0)
    log::debug("the parent process has gone");
  to_parent_ = UniqueFd();
}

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

void prepare_process() {
  // A standard stream that is closed would hand its number to an image, and the log would go there.
  for (int fd = 0; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) _exit(1);
  }
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  std::ignore = std::signal(SIGXFSZ, SIG_IGN);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
  // Left to itself, malloc keeps large freed buffers, and reserves 64 MiB for each thread.
  mallopt(M_MMAP_THRESHOLD, 2 * kMiB);
  mallopt(M_TRIM_THRESHOLD, 16 * kMiB);
  mallopt(M_ARENA_MAX, 4);
}

}  // namespace diskport
