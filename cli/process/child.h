#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace diskport {

// A shell command that this process has started.
class Child {
 public:
  // `variables` have the form NAME=VALUE, and are added to this process's environment. Throws Error
  // if the shell cannot be started.
  Child(const std::string& shell_command, std::vector<std::string> variables);

  void terminate() const;
  // Blocks until the command has ended. Returns its exit code, or 128 plus the signal that killed
  // it.
  int wait() const;

 private:
  pid_t id_ = 0;
};

}  // namespace diskport
