#include "cli/process/background.h"

#include <fcntl.h>
#include <sys/wait.h>

#include <array>
#include <climits>

#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {
namespace {

[[noreturn]] void wait_for_child(pid_t child, const UniqueFd& from_child,
                                 const Background::ParentCallback& in_parent) {
  std::array<char, PIPE_BUF> note{};
  if (TEMP_FAILURE_RETRY(read(from_child.get(), note.data(), note.size() - 1)) > 0) {
    const int code = in_parent ? in_parent(note.data()) : 0;
    _exit(std::fflush(stdout) == 0 ? code : 1);
  }
  int status = 0;
  waitpid(child, &status, 0);
  _exit(WIFEXITED(status) && WEXITSTATUS(status) != 0 ? WEXITSTATUS(status) : 1);
}

}  // namespace

Background::Background(const ParentCallback& in_parent) {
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
  DISKPORT_ASSERT(!note.empty());
  // The process stays in its session until now, because Ctrl-C and the passphrase prompt need the
  // terminal.
  setsid();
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

}  // namespace diskport
