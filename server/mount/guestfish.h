#pragma once

#include <filesystem>
#include <mutex>
#include <string>
#include <vector>

#include <chrono>
#include <functional>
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

  // Its temporary files go into `scratch_directory`. A command that takes longer than `time_limit`
  // ends guestfish, and fails with EPIPE as any command does after that end.
  Guestfish(const std::filesystem::path& scratch_directory, std::chrono::seconds time_limit);
  Guestfish(const Guestfish&) = delete;
  Guestfish& operator=(const Guestfish&) = delete;
  ~Guestfish();

  // Returns the lines that the command prints. Its arguments may have any bytes but NUL in them. A
  // command that asks for a key gets `key`, which must not have a line break or a NUL in it.
  std::vector<std::string> run(const Command& command,
                               std::optional<ConstBytes> key = std::nullopt);
  // `action` is called about once a second while run() waits.
  void while_waiting(std::function<void()> action) { while_waiting_ = std::move(action); }
  // Starts a command, after which guestfish shuts its VM down and exits.
  void start_last(const Command& command);
  void wait();
  // Ends guestfish and its VM at once.
  void terminate();

 private:
  using Clock = std::chrono::steady_clock;

  void send(ConstBytes bytes);
  void await_output(const Command& command, Clock::time_point deadline);
  std::string read_line(const Command& command, Clock::time_point deadline);
  [[noreturn]] void report_end();

  const std::string end_mark_;  // A random word, which the guest's data cannot imitate.
  const std::chrono::seconds time_limit_;
  std::function<void()> while_waiting_;
  UniqueFd input_;
  UniqueFd output_;
  std::string unread_;
  CapturedOutput errors_;
  std::mutex mutex_;  // Keeps terminate() from using a process ID that wait() has reaped.
  pid_t id_ = 0;
};

}  // namespace diskport
