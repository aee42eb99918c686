#pragma once

#include <chrono>

#include "io/file/forwarding_file.h"

namespace diskport {

// Shows how far a pass over a file has come, by watching its reads: a bar with the time left on a
// terminal, and a log line now and then elsewhere. Reads fail once the runtime is stopping.
// For one thread.
class ProgressFile final : public ForwardingFile {
 public:
  using Clock = std::chrono::steady_clock;

  // Nothing is shown if the pass takes less than `quiet_time`.
  ProgressFile(std::shared_ptr<File> inner, std::string activity, Clock::duration quiet_time);
  ~ProgressFile() override;

  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  // Says that the pass has ended well.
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
