#pragma once

#include <functional>
#include <string>

#include "io/base/unique_fd.h"

namespace diskport {

// Puts the process into the background only once it is ready. The shell's next command can then
// rely on it, and an error during start-up still reaches the terminal and the exit code.
class Background {
 public:
  // Runs in the parent with the note that the child gave to ready(), and returns the exit code.
  using ParentCallback = std::function<int(const std::string& note)>;

  // Forks, and returns only in the child. The parent exits when the child is ready or has ended,
  // and passes SIGTERM on to it until then. REQUIRES: no other thread has been started.
  explicit Background(const ParentCallback& in_parent = nullptr);

  // Lets the parent exit. From then on the log goes to syslog, unless `keep_stderr` is set.
  // REQUIRES: `note` has no NUL in it.
  void ready(bool keep_stderr, const std::string& note = "");

 private:
  UniqueFd to_parent_;
};

}  // namespace diskport
