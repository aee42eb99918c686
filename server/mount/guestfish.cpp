#include "server/mount/guestfish.h"

#include <sys/wait.h>

#include <array>
#include <csignal>
#include <random>

#include <poll.h>
#include "io/base/log.h"
#include "io/base/parsing.h"
#include "io/local/pipe_file.h"
#include "server/process/pipe_ends.h"

namespace diskport {
namespace {

// Every byte that could mean something to guestfish is escaped.
std::string line_for(const Guestfish::Command& command) {
  // With the hyphen, guestfish goes on after a failure.
  std::string line = "-" + command.front();
  for (const std::string& argument : std::span(command).subspan(1)) {
    line += " \"";
    for (const char each : argument) {
      const auto byte = static_cast<uint8_t>(each);
      line += std::isalnum(byte) != 0 || each == '/' ? std::string(1, each)
                                                     : fmt::format("\\x{:02x}", byte);
    }
    line += '"';
  }
  return line + "\n";
}

// Returns the first line of the text that is not a warning, if there is one.
std::optional<std::string> error_in(const std::string& text) {
  constexpr std::string_view kPrefix = "libguestfs: error: ";
  for (std::string_view line : split(text, "\n")) {
    if (line.find("warning: ") != std::string_view::npos &&
        line.find(kPrefix) == std::string_view::npos)
      continue;
    if (const size_t start = line.find(kPrefix); start != std::string_view::npos)
      line.remove_prefix(start + kPrefix.size());
    return std::string(line.substr(0, line.find_last_not_of(". ") + 1));
  }
  return std::nullopt;
}

std::string random_word() {
  std::random_device random;
  return fmt::format("end{:08x}{:08x}", random(), random());
}

}  // namespace

Guestfish::Guestfish(const std::filesystem::path& scratch_directory,
                     std::chrono::seconds time_limit)
    : end_mark_(random_word()), time_limit_(time_limit) {
  PipeEnds commands = PipeEnds::make("start guestfish");
  PipeEnds replies = PipeEnds::make("start guestfish");
  input_ = std::move(commands.writer);
  output_ = std::move(replies.reader);
  // Through libvirt, QEMU would run as another user, who may not reach the server's socket.
  const Program program{
      .words = {find_program("guestfish").value_or("guestfish"), "--keys-from-stdin",
                "--no-progress-bars"},
      .variables = {"LC_ALL=C", "LIBGUESTFS_BACKEND=direct", "LIBGUESTFS_DEBUG=0",
                    "LIBGUESTFS_TRACE=0", "LIBGUESTFS_TMPDIR=" + scratch_directory.native()},
      .input = commands.reader.get(),
      .output = replies.writer.get(),
      .errors = errors_.fd(),
      .has_own_session = true};
  id_ = program.start();
}

Guestfish::~Guestfish() {
  terminate();
  wait();
}

void Guestfish::report_end() {
  const std::string text = errors_.take();
  fail(EPIPE,
       "guestfish has ended: {}; run `libguestfs-test-tool` (package libguestfs-tools) to find the "
       "cause",
       error_in(text).value_or("it gave no reason"));
}

void Guestfish::send(ConstBytes bytes) {
  try {
    write_to_pipe(input_.get(), bytes, "guestfish");
  } catch (const Error&) {
    report_end();
  }
}

void Guestfish::await_output(const Command& command, Clock::time_point deadline) {
  constexpr int kTickMilliseconds = 1000;
  pollfd output{.fd = output_.get(), .events = POLLIN, .revents = 0};
  while (Clock::now() < deadline) {
    if (poll(&output, 1, kTickMilliseconds) > 0) return;
    if (while_waiting_) while_waiting_();
  }
  kill(-id_, SIGKILL);
  fail(EPIPE,
       "the small VM has not finished `{}` within {} s; if the machine or the storage is that "
       "slow, raise --vm-timeout",
       command.front(), time_limit_.count());
}

std::string Guestfish::read_line(const Command& command, Clock::time_point deadline) {
  std::array<char, 4 * kKiB> buffer{};
  while (unread_.find('\n') == std::string::npos) {
    await_output(command, deadline);
    const ssize_t got = TEMP_FAILURE_RETRY(read(output_.get(), buffer.data(), buffer.size()));
    if (got <= 0) report_end();
    unread_.append(buffer.data(), static_cast<size_t>(got));
  }
  std::string line = unread_.substr(0, unread_.find('\n'));
  unread_.erase(0, line.size() + 1);
  return line;
}

std::vector<std::string> Guestfish::run(const Command& command, std::optional<ConstBytes> key) {
  log::debug("guestfish: {}", fmt::join(command, " "));
  send(as_bytes(line_for(command)));
  if (key) {
    send(*key);
    send(as_bytes("\n"));
  }
  send(as_bytes(fmt::format("echo {}\n", end_mark_)));
  std::vector<std::string> lines;
  const Clock::time_point deadline = Clock::now() + time_limit_;
  for (std::string line = read_line(command, deadline); !line.ends_with(end_mark_);
       line = read_line(command, deadline))
    lines.push_back(line);
  const std::string errors = errors_.take();
  if (!errors.empty()) log::debug("guestfish: {}", errors);
  if (const std::optional<std::string> error = error_in(errors)) throw Refusal(*error);
  return lines;
}

void Guestfish::start_last(const Command& command) {
  send(as_bytes(line_for(command)));
  input_ = UniqueFd();
}

void Guestfish::wait() {
  if (id_ == 0) return;
  siginfo_t ended{};
  TEMP_FAILURE_RETRY(waitid(P_PID, id_, &ended, WEXITED | WNOWAIT));
  const std::lock_guard lock(mutex_);
  // If guestfish has crashed, its VM is still there.
  kill(-id_, SIGKILL);
  waitpid(std::exchange(id_, 0), nullptr, 0);
}

void Guestfish::terminate() {
  const std::lock_guard lock(mutex_);
  if (id_ != 0) kill(-id_, SIGTERM);
}

}  // namespace diskport
