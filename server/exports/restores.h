#pragma once

#include "io/async/condition.h"
#include "server/exports/image_pool.h"
#include "server/exports/jobs.h"

namespace diskport {

// Runs a job for each unfinished restore that the pool has open, each on a thread. One that fails
// for lack of space or for an outage is tried again. It is used on one event loop only.
class Restores {
 public:
  Restores(Runtime& runtime, ImagePool& pool, Jobs& jobs)
      : runtime_(runtime), pool_(pool), jobs_(jobs) {}

  // Starts the jobs that are due.
  void start();
  // Stops all jobs, until start() is called again. It must be awaited before the object is
  // destroyed.
  Task<> stop();

 private:
  using Clock = std::chrono::steady_clock;

  struct Restore {
    bool is_running = false;
    std::atomic<bool> is_cancelled = false;
    // While the job runs, only its thread uses these.
    Clock::time_point next_try;
    std::string problem;
    std::optional<Jobs::Entry> entry;
  };

  static constexpr size_t kMaxRunning = 64;

  Task<> supervise(FileId file, Restore& restore);
  Task<> run(FileId file, Restore& restore);
  Task<> try_to_finish(FileId file, Restore& restore);

  Runtime& runtime_;
  ImagePool& pool_;
  Jobs& jobs_;
  std::map<FileId, Restore> restores_;
  std::atomic<bool> is_stopping_ = false;
  Condition job_ended_;
  WorkerPool threads_{kMaxRunning};
};

}  // namespace diskport
