// Running other programs, with no shell in between.
#pragma once

#include <sys/types.h>
#include <unistd.h>

#include <optional>
#include <string>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport {

struct Program {
  std::vector<std::string> words;  // The first is the program's path.
  std::string name{};              // The program is told that it has this name, or else its path.
  // These have the form NAME=VALUE, and are added to this process's environment.
  std::vector<std::string> variables{};
  int input = STDIN_FILENO;
  int output = STDOUT_FILENO;
  int errors = STDERR_FILENO;
  int passed = -1;               // The program gets this descriptor too, under the same number.
  bool has_own_session = false;  // The terminal's signals then do not reach it.
  bool blocks_signals = false;   // Only SIGKILL then ends it.

  // Throws Error if the program cannot be started.
  pid_t start() const;
  // Heeds only the words, the name and the variables. Returns the errno value if it fails.
  int replace_this_one() const;
};

// Looks in $PATH, and then in the system's directories.
std::optional<std::string> find_program(const std::string& name);

// `id` is a process ID or "self". Returns "" if there is no such process.
std::string name_of_process(const std::string& id);

// Returns the exit code in a status from waitpid(), or 128 plus the signal that ended the process.
int exit_code_in(int status);

// Collects what a program prints, without ever making it wait as a pipe would.
class CapturedOutput {
 public:
  CapturedOutput();

  int fd() const { return file_.get(); }
  // Returns what has been added since the last call, cut to a length that suits a message.
  std::string take();

 private:
  UniqueFd file_;
  off_t taken_ = 0;
};

// Runs the program of this name to its end. Returns nothing if it succeeds, and otherwise the first
// line that it has printed, or some other cause.
std::optional<std::string> failure_of_program(std::vector<std::string> words);

}  // namespace diskport
