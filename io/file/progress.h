#pragma once

#include <chrono>
#include <functional>
#include <string>

namespace diskport {

// Shows how far a long job has got. A terminal gets a bar with the time left, and anything else an
// occasional log line. It is not thread-safe.
class Progress {
 public:
  using Clock = std::chrono::steady_clock;

  struct Report {
    const std::string& file_name;
    const std::string& activity;
    uint64_t done;
    uint64_t total;
    double seconds;
    bool is_finished;
  };
  // How all jobs of the process show their progress.
  struct Style {
    bool shows_short_jobs = false;
    std::function<void(const Report&)> reporter{};  // It takes the place of the bar and the log.
  };

  // REQUIRES: no other thread has been started.
  static void set_style(Style style);

  // `total` is in bytes, and may be File::kUnknownSize. Nothing is shown if the job takes less than
  // `quiet_time`.
  Progress(std::string file_name, std::string activity, uint64_t total, Clock::duration quiet_time);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  // A position before the furthest one so far counts as that one.
  void advance_to(uint64_t position);
  // Reports that the job has succeeded, if any progress was shown.
  void finish();

 private:
  void show(Clock::time_point now);
  void clear_bar();
  double seconds() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

  const std::string file_name_;
  const std::string activity_;
  const uint64_t total_;
  const bool is_terminal_;
  const Clock::time_point start_ = Clock::now();
  Clock::time_point next_show_;
  uint64_t reached_ = 0;
  bool has_shown_ = false;
};

}  // namespace diskport
