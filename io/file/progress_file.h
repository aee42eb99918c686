#pragma once

#include <chrono>

#include "io/file/forwarding_file.h"

namespace diskport {

// Shows the progress of a pass over a file, by watching its reads. A terminal gets a bar with the
// time left, and anything else an occasional log line. Reads fail once the runtime is stopping. It
// is not thread-safe.
class ProgressFile final : public ForwardingFile {
 public:
  using Clock = std::chrono::steady_clock;

  // Nothing is shown if the pass takes less than `quiet_time`.
  ProgressFile(std::shared_ptr<File> inner, std::string activity, Clock::duration quiet_time);
  ~ProgressFile() override;

  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  // Reports that the pass has succeeded, if any progress was shown.
  void finish();

 private:
  void show(Clock::time_point now);
  void clear_bar();

  const std::string activity_;
  const bool is_terminal_;
  const Clock::time_point start_ = Clock::now();
  Clock::time_point next_show_;
  uint64_t reached_ = 0;
  bool has_shown_ = false;
};

}  // namespace diskport
