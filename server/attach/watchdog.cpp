#include "server/attach/watchdog.h"

#include <fcntl.h>
#include <sys/prctl.h>

#include <array>
#include <csignal>
#include <sstream>

#include "io/error.h"
#include "io/log.h"

namespace diskport {
namespace {

// The signal comes as soon as the server's main thread has ended. A pipe would stay open for as
// long as another of its threads waits for the device.
constexpr int kServerHasEnded = SIGUSR1;

// Leaves the watchdog with nothing that would keep anyone else waiting, and with a name that
// `pkill diskport` does not match. `from_server` becomes its standard input.
void stand_apart(int from_server) {
  setsid();
  prctl(PR_SET_NAME, "nbd-watchdog");
  dup2(from_server, STDIN_FILENO);
  const int nowhere = open("/dev/null", O_WRONLY | O_CLOEXEC);
  dup2(nowhere, STDOUT_FILENO);
  dup2(nowhere, STDERR_FILENO);
  closefrom(STDERR_FILENO + 1);
  if (chdir("/") != 0) _exit(1);
  log::switch_to_syslog();
}

[[noreturn]] void guard(pid_t server, int from_server) {
  sigset_t signals;
  sigfillset(&signals);
  sigprocmask(SIG_BLOCK, &signals, nullptr);  // at shutdown it has to outlive the server
  prctl(PR_SET_PDEATHSIG, kServerHasEnded);
  stand_apart(from_server);

  std::array<char, 64> message{};
  if (read(STDIN_FILENO, message.data(), message.size() - 1) <= 0) _exit(0);
  Attachment attachment;
  std::istringstream(message.data()) >> attachment.index >> attachment.process;

  sigemptyset(&signals);
  sigaddset(&signals, kServerHasEnded);
  if (getppid() == server) TEMP_FAILURE_RETRY(sigwaitinfo(&signals, nullptr));
  try {
    disconnect_device(attachment);
  } catch (const std::exception& error) {
    log::error("{}: {}", attachment.device().native(), error.what());
  }
  _exit(0);
}

}  // namespace

Watchdog::Watchdog() {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) fail_system(errno, "cannot start the watchdog");
  const UniqueFd from_server(ends[0]);
  to_child_ = UniqueFd(ends[1]);
  const pid_t server = getpid();
  const pid_t child = fork();
  if (child < 0) fail_system(errno, "cannot start the watchdog");
  if (child == 0) guard(server, from_server.get());
}

void Watchdog::watch(const Attachment& attachment) {
  const std::string message = fmt::format("{} {}", attachment.index, attachment.process);
  if (write(to_child_.get(), message.data(), message.size()) < 0) {
    log::warning("the watchdog has gone, so after a crash only `diskport detach` ends waiting I/O");
  }
}

}  // namespace diskport
