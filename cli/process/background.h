#pragma once

#include <functional>
#include <string>

#include "io/base/unique_fd.h"

namespace diskport {

// Puts the process into the background once it is ready, so that the shell's next command finds it
// working, and an error in starting still reaches the terminal and the exit code.
class Background {
 public:
  // Gets the child's note, and returns the parent's exit code.
  using ParentCallback = std::function<int(const std::string& note)>;

  // Forks, and returns only in the child. The parent exits when the child is ready or has ended.
  // Call it before any thread is started.
  explicit Background(const ParentCallback& in_parent = nullptr);

  // Lets the parent go. From then on the log goes to syslog, unless stderr is kept.
  void ready(bool keep_stderr, const std::string& note = "ready");

 private:
  UniqueFd to_parent_;
};

}  // namespace diskport
