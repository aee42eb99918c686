#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace diskport {

// A shell command that this process has started.
class Child {
 public:
  // `variables` are NAME=VALUE, added to this process's. Throws Error.
  Child(const std::string& shell_command, std::vector<std::string> variables);

  void terminate() const;
  // Blocks. Returns the exit code as a shell would give it.
  int wait() const;

 private:
  pid_t id_ = 0;
};

}  // namespace diskport
