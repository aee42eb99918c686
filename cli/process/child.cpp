#include "cli/process/child.h"

#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>

#include "io/base/error.h"

namespace diskport {
namespace {

std::vector<char*> c_strings(std::vector<std::string>& strings) {
  std::vector<char*> pointers(strings.size() + 1);
  std::ranges::transform(strings, pointers.begin(), [](std::string& text) { return text.data(); });
  return pointers;
}

}  // namespace

Child::Child(const std::string& shell_command, std::vector<std::string> variables) {
  std::vector<std::string> command{"/bin/sh", "-c", shell_command};
  for (char** next = environ; *next != nullptr; ++next) {
    const std::string_view inherited = *next;
    const auto has_same_name = [&](const std::string& own) {
      return inherited.starts_with(own.substr(0, own.find('=') + 1));
    };
    if (std::ranges::none_of(variables, has_same_name)) variables.emplace_back(inherited);
  }
  // The child must not inherit this process's ignoring of these signals.
  sigset_t restored;
  sigemptyset(&restored);
  sigaddset(&restored, SIGPIPE);
  sigaddset(&restored, SIGXFSZ);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigdefault(&attributes, &restored);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
  const int error = posix_spawn(&id_, command[0].c_str(), nullptr, &attributes,
                                c_strings(command).data(), c_strings(variables).data());
  posix_spawnattr_destroy(&attributes);
  if (error != 0) fail_system(error, "cannot run {}", command[0]);
}

void Child::terminate() const { kill(id_, SIGTERM); }

int Child::wait() const {
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(id_, &status, 0)) < 0) return 1;
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

}  // namespace diskport
