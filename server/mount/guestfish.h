#pragma once

#include <filesystem>
#include <mutex>
#include <string>
#include <vector>

#include "io/base/bytes.h"
#include "io/base/error.h"
#include "server/program/program.h"

namespace diskport {

// A running guestfish, the shell of libguestfs, which is given one command at a time. The calls
// block. terminate() may be called from any thread.
class Guestfish {
 public:
  using Command = std::vector<std::string>;

  // The command has failed, and guestfish is ready for the next.
  struct Refusal : ErrorWithCode<EIO> {
    using ErrorWithCode::ErrorWithCode;
  };

  // Its temporary files go into `scratch_directory`.
  explicit Guestfish(const std::filesystem::path& scratch_directory);
  Guestfish(const Guestfish&) = delete;
  Guestfish& operator=(const Guestfish&) = delete;
  ~Guestfish();

  // Returns the lines that the command prints. Its arguments may have any bytes but NUL in them. A
  // command that asks for a key gets `key`, which must not have a line break or a NUL in it.
  std::vector<std::string> run(const Command& command,
                               std::optional<ConstBytes> key = std::nullopt);
  // Starts a command, after which guestfish shuts its VM down and exits.
  void start_last(const Command& command);
  void wait();
  // Ends guestfish and its VM at once.
  void terminate();

 private:
  void send(ConstBytes bytes);
  std::string read_line();
  [[noreturn]] void report_end();

  const std::string end_mark_;  // A random word, which the guest's data cannot imitate.
  UniqueFd input_;
  UniqueFd output_;
  std::string unread_;
  CapturedOutput errors_;
  std::mutex mutex_;  // Keeps terminate() from using a process ID that wait() has reaped.
  pid_t id_ = 0;
};

}  // namespace diskport
