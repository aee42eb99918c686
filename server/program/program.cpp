#include "server/program/program.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <fstream>

#include "io/base/bytes.h"
#include "io/base/environment.h"
#include "io/base/error.h"
#include "io/base/parsing.h"

namespace diskport {
namespace {

std::vector<char*> c_strings(std::vector<std::string>& strings) {
  std::vector<char*> pointers(strings.size() + 1);
  std::ranges::transform(strings, pointers.begin(), [](std::string& text) { return text.data(); });
  return pointers;
}

std::vector<std::string> environment_with(std::vector<std::string> variables) {
  for (char** next = environ; *next != nullptr; ++next) {
    const std::string_view inherited = *next;
    const auto has_same_name = [&](const std::string& own) {
      return inherited.starts_with(own.substr(0, own.find('=') + 1));
    };
    if (std::ranges::none_of(variables, has_same_name)) variables.emplace_back(inherited);
  }
  return variables;
}

}  // namespace

int Program::replace_this_one() const {
  std::vector<std::string> arguments = words;
  if (!name.empty()) arguments.front() = name;
  std::vector<std::string> environment = environment_with(variables);
  execve(words.front().c_str(), c_strings(arguments).data(), c_strings(environment).data());
  return errno;
}

pid_t Program::start() const {
  // The child must not inherit this process's ignoring and blocking of signals.
  sigset_t signals;
  (blocks_signals ? sigfillset : sigemptyset)(&signals);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigemptyset(&signals);
  sigaddset(&signals, SIGPIPE);
  sigaddset(&signals, SIGXFSZ);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  constexpr short kSignalFlags = POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK;
  posix_spawnattr_setflags(&attributes,
                           has_own_session ? kSignalFlags | POSIX_SPAWN_SETSID : kSignalFlags);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, errors, STDERR_FILENO);
  if (passed >= 0) posix_spawn_file_actions_adddup2(&actions, passed, passed);

  std::vector<std::string> arguments = words;
  if (!name.empty()) arguments.front() = name;
  std::vector<std::string> environment = environment_with(variables);
  pid_t id = 0;
  const int error = posix_spawn(&id, words.front().c_str(), &actions, &attributes,
                                c_strings(arguments).data(), c_strings(environment).data());
  posix_spawn_file_actions_destroy(&actions);
  posix_spawnattr_destroy(&attributes);
  if (error != 0) fail_system(error, "cannot run {}", arguments.front());
  return id;
}

std::optional<std::string> find_program(const std::string& name) {
  const std::string directories = environment_variable("PATH") + ":/usr/sbin:/sbin:/usr/bin:/bin";
  for (const std::string_view directory : split(directories, ":")) {
    std::string candidate = fmt::format("{}/{}", directory, name);
    if (directory.starts_with('/') && access(candidate.c_str(), X_OK) == 0) return candidate;
  }
  return std::nullopt;
}

std::string name_of_process(const std::string& id) {
  std::string name;
  std::getline(std::ifstream("/proc/" + id + "/comm"), name);
  return name;
}

int exit_code_in(int status) {
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

CapturedOutput::CapturedOutput() : file_(memfd_create("output", MFD_CLOEXEC)) {
  if (!file_) fail_system(errno, "cannot collect a program's output");
}

std::string CapturedOutput::take() {
  struct stat status{};
  fstat(file_.get(), &status);
  std::string text(std::min<uint64_t>(status.st_size - taken_, 4 * kKiB), '\0');
  text.resize(std::max<ssize_t>(pread(file_.get(), text.data(), text.size(), taken_), 0));
  taken_ = status.st_size;
  return text;
}

std::optional<std::string> failure_of_program(std::vector<std::string> words) {
  const std::string name = words.front();
  const std::optional<std::string> path = find_program(name);
  if (!path) return fmt::format("the program {} is not installed", name);
  words.front() = *path;
  CapturedOutput output;
  const UniqueFd nothing(open("/dev/null", O_RDONLY | O_CLOEXEC));
  const Program program{.words = std::move(words),
                        .variables = {"LC_ALL=C"},
                        .input = nothing.get(),
                        .output = output.fd(),
                        .errors = output.fd(),
                        .has_own_session = true};
  const pid_t id = program.start();
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(id, &status, 0)) < 0) return errno_text(errno);
  if (exit_code_in(status) == 0) return std::nullopt;
  const std::string text = output.take();
  return text.empty() ? fmt::format("{} exited with {}", name, exit_code_in(status))
                      : text.substr(0, text.find('\n'));
}

}  // namespace diskport
