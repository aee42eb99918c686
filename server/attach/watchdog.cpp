#include "server/attach/watchdog.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>

#include <algorithm>
#include <csignal>
#include <sstream>

#include "io/base/error.h"
#include "io/base/log.h"
#include "server/process/pipe_ends.h"

namespace diskport {
namespace {

// The kernel sends this signal as soon as the server's main thread has ended. Waiting for a pipe to
// close would not work, since it stays open while any other thread waits for the device.
constexpr int kServerHasEnded = SIGUSR1;

// Closes all descriptors but `sockets`, so that the watchdog holds no pipe that someone is waiting
// on, and makes `from_server` its standard input. It also takes a name that `pkill diskport` does
// not match.
void isolate_watchdog(int from_server, const std::vector<UniqueFd>& sockets) {
  setsid();
  prctl(PR_SET_NAME, "nbd-watchdog");
  dup2(from_server, STDIN_FILENO);
  const int nowhere = open("/dev/null", O_WRONLY | O_CLOEXEC);
  dup2(nowhere, STDOUT_FILENO);
  dup2(nowhere, STDERR_FILENO);
  const int last = sockets.empty() ? STDERR_FILENO
                                   : std::ranges::max_element(sockets, {}, &UniqueFd::get)->get();
  for (int fd = STDERR_FILENO + 1; fd < last; ++fd) {
    if (std::ranges::count(sockets, fd, &UniqueFd::get) == 0) close(fd);
  }
  closefrom(last + 1);
  if (chdir("/") != 0) _exit(1);
  log::switch_to_syslog();
}

// Waits for the server to end, and shuts the sockets down. That must come before the disconnect,
// which sends on each socket and would wait for ever on a full one.
//
// If one connection is lost earlier, this shuts down all of them, which ends the server. The kernel
// would never resend the lost connection's requests on another.
void wait_for_server_to_end(pid_t server, const std::vector<UniqueFd>& sockets) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, kServerHasEnded);
  const UniqueFd signalled(signalfd(-1, &signals, SFD_CLOEXEC));
  std::vector<pollfd> events{{.fd = signalled.get(), .events = POLLIN, .revents = 0}};
  for (const UniqueFd& socket : sockets)
    events.push_back({.fd = socket.get(), .events = 0, .revents = 0});
  if (getppid() == server) TEMP_FAILURE_RETRY(poll(events.data(), events.size(), -1));
  for (const UniqueFd& socket : sockets) shutdown(socket.get(), SHUT_RDWR);
  if (getppid() == server) TEMP_FAILURE_RETRY(sigwaitinfo(&signals, nullptr));
}

[[noreturn]] void run_watchdog(pid_t server, int from_server,
                               const std::vector<UniqueFd>& sockets) {
  sigset_t signals;
  sigfillset(&signals);
  // Block all signals, because the watchdog has to outlive the server when the system shuts down.
  sigprocmask(SIG_BLOCK, &signals, nullptr);
  prctl(PR_SET_PDEATHSIG, kServerHasEnded);
  isolate_watchdog(from_server, sockets);

  wait_for_server_to_end(server, sockets);
  std::string messages(fcntl(STDIN_FILENO, F_GETPIPE_SZ), '\0');
  messages.resize(std::max<ssize_t>(read(STDIN_FILENO, messages.data(), messages.size()), 0));
  std::istringstream words(messages);
  for (Attachment attachment; words >> attachment.index >> attachment.process;) {
    try {
      disconnect_device(attachment);
    } catch (const std::exception& error) {
      log::error("{}: {}", attachment.device().native(), error.what());
    }
  }
  _exit(0);
}

}  // namespace

Watchdog::Watchdog(const std::vector<UniqueFd>& sockets) {
  // The messages wait in the pipe until the server has ended.
  PipeEnds ends = PipeEnds::make("start the watchdog", O_NONBLOCK);
  to_child_ = std::move(ends.writer);
  const pid_t server = getpid();
  const pid_t child = fork();
  if (child < 0) fail_system(errno, "cannot start the watchdog");
  if (child == 0) run_watchdog(server, ends.reader.get(), sockets);
}

void Watchdog::watch(const Attachment& attachment) {
  const std::string message = fmt::format("{} {}\n", attachment.index, attachment.process);
  if (write(to_child_.get(), message.data(), message.size()) < 0) {
    log::warning("the watchdog has gone, so after a crash only `diskport detach` ends waiting I/O");
  }
}

}  // namespace diskport
