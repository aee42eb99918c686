#pragma once

#include <sys/types.h>

#include <map>
#include <memory>
#include <mutex>

#include "io/async/io_engine.h"
#include "io/async/worker_pool.h"

namespace diskport {

// Threads for the calls that wait for storage. Each file system and each block device has its own,
// so one that hangs cannot use up those of the others. Thread-safe.
class StorageThreads {
 public:
  static constexpr size_t kMaxThreadsEach = 64;

  // The threads of one file system or block device, and an I/O engine that uses them.
  struct Lane {
    explicit Lane(size_t max_threads) : pool(max_threads) {}

    WorkerPool pool;
    const std::unique_ptr<IoEngine> engine = make_thread_engine(pool);
  };

  explicit StorageThreads(size_t max_threads_each) : max_threads_each_(max_threads_each) {}

  // Creates the lane on first use. The reference stays valid for as long as this object exists.
  Lane& of(dev_t storage) {
    const std::lock_guard lock(mutex_);
    return lanes_.try_emplace(storage, max_threads_each_).first->second;
  }

 private:
  const size_t max_threads_each_;
  std::mutex mutex_;  // Guards lanes_.
  std::map<dev_t, Lane> lanes_;
};

}  // namespace diskport
