#pragma once

#include <sys/types.h>

#include <atomic>
#include <set>
#include <string>
#include <vector>

namespace diskport {

// A shell command that this process has started. The command is every process that descends from
// this one and has stayed in its session. A process group would be simpler, but the command could
// then no longer read from the terminal.
class Child {
 public:
  // `variables` have the form NAME=VALUE, and are added to this process's environment. Throws Error
  // if the shell cannot be started.
  Child(const std::string& shell_command, std::vector<std::string> variables);

  // Sends SIGTERM to the whole command.
  void terminate();
  // Blocks until the shell has ended. Returns its exit code, or 128 plus the signal that killed it.
  // After terminate() it also waits for the other processes, which may still have writes to flush,
  // until terminate() is called again.
  int wait();

 private:
  // Descendants that were there before, such as a shell's process substitution for the log.
  const std::set<pid_t> inherited_;
  pid_t id_ = 0;
  std::atomic<unsigned> terminations_ = 0;
  std::atomic<bool> has_ended_ = false;
};

}  // namespace diskport
