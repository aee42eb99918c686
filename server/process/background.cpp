#include "server/process/background.h"

#include <fcntl.h>
#include <sys/wait.h>

#include <array>
#include <climits>
#include <csignal>

#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/local/pipe_file.h"
#include "server/process/pipe_ends.h"

namespace diskport {
namespace {

// Whoever stops the command means the start-up that it waits for.
void pass_sigterm_to(pid_t child) {
  static volatile sig_atomic_t recipient = 0;
  recipient = child;
  std::ignore = std::signal(SIGTERM, [](int number) { kill(recipient, number); });
}

[[noreturn]] void wait_for_child(pid_t child, const UniqueFd& from_child,
                                 const Background::ParentCallback& in_parent) {
  std::string note;
  std::array<char, PIPE_BUF> buffer{};
  // The note ends with a NUL, because a process that the child has forked may keep the pipe open.
  for (ssize_t got = 1; got > 0 && !note.ends_with('\0');) {
    got = TEMP_FAILURE_RETRY(read(from_child.get(), buffer.data(), buffer.size()));
    if (got > 0) note.append(buffer.data(), static_cast<size_t>(got));
  }
  std::ignore = std::signal(SIGTERM, SIG_DFL);
  if (note.ends_with('\0')) {
    note.pop_back();
    const int code = in_parent ? in_parent(note) : 0;
    _exit(std::fflush(stdout) == 0 ? code : 1);
  }
  int status = 0;
  waitpid(child, &status, 0);
  _exit(WIFEXITED(status) && WEXITSTATUS(status) != 0 ? WEXITSTATUS(status) : 1);
}

}  // namespace

Background::Background(const ParentCallback& in_parent) {
  PipeEnds ends = PipeEnds::make("go into the background");
  to_parent_ = std::move(ends.writer);
  const pid_t child = fork();
  if (child < 0) fail_system(errno, "cannot go into the background");
  if (child == 0) return;
  to_parent_ = UniqueFd();
  pass_sigterm_to(child);
  wait_for_child(child, ends.reader, in_parent);
}

void Background::ready(bool keep_stderr, const std::string& note) {
  DISKPORT_ASSERT(note.find('\0') == std::string::npos);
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
  try {
    write_to_pipe(to_parent_.get(), as_bytes({note.c_str(), note.size() + 1}),
                  "the parent process");
  } catch (const Error& error) {
    log::debug("{}", error.what());
  }
  to_parent_ = UniqueFd();
}

}  // namespace diskport
