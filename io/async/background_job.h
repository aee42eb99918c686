#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>

#include "io/async/worker_pool.h"

namespace diskport {

// Runs one job at a time on a pool, and keeps nobody waiting for it. Thread-safe.
class BackgroundJob {
 public:
  BackgroundJob() = default;
  BackgroundJob(const BackgroundJob&) = delete;
  BackgroundJob& operator=(const BackgroundJob&) = delete;
  ~BackgroundJob() { wait(); }

  // Does nothing if the last job is still running.
  // REQUIRES: `job` does not throw.
  void try_start(WorkerPool& pool, std::function<void()> job) {
    std::unique_lock lock(mutex_);
    if (started_ != ended_) return;
    ++started_;
    lock.unlock();
    pool.submit([this, job = std::move(job)] {
      job();
      const std::lock_guard ending(mutex_);
      ++ended_;
      has_ended_.notify_all();
    });
  }

  bool is_running() const {
    const std::lock_guard lock(mutex_);
    return started_ != ended_;
  }

  // Blocks until the job that is running now has ended.
  void wait() {
    std::unique_lock lock(mutex_);
    has_ended_.wait(lock, [this, started = started_] { return ended_ >= started; });
  }

 private:
  mutable std::mutex mutex_;  // Guards the counts.
  std::condition_variable has_ended_;
  uint64_t started_ = 0;
  uint64_t ended_ = 0;
};

}  // namespace diskport
