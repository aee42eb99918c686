#pragma once

#include <atomic>

#include "io/async/async_mutex.h"
#include "io/async/cache.h"
#include "io/async/io_engine.h"
#include "io/async/storage_threads.h"
#include "io/async/worker_pool.h"

namespace diskport {

inline constexpr uint64_t kDefaultCacheSize = 256 * kMiB;

// The state that all loops of a process share.
// REQUIRES: it outlives those loops, and every file and image.
struct Runtime {
  static constexpr size_t kBlockingThreads = 64;
  // An estimate of the memory that one pass over an archive holds.
  static constexpr uint64_t kIndexingMemory = 32 * kMiB;

  explicit Runtime(Aio preferred = Aio::kIoUring, uint64_t cache_size = kDefaultCacheSize,
                   size_t compute_threads = core_count(),
                   size_t threads_for_each_storage = StorageThreads::kMaxThreadsEach)
      : aio(preferred),
        max_indexing(std::clamp<size_t>(cache_size / 2 / kIndexingMemory, 1, 8)),
        cache(cache_size),
        storage_threads(threads_for_each_storage),
        compute(compute_threads) {}

  // The I/O engine. It changes to kThreads if io_uring turns out to be unavailable.
  std::atomic<Aio> aio;
  // Tells long jobs, such as indexing, to give up.
  std::atomic<bool> is_stopping = false;
  const size_t max_indexing;  // How many archives a server indexes at once.
  Cache cache;
  StorageThreads storage_threads;         // for system calls on open files
  WorkerPool blocking{kBlockingThreads};  // for other calls that block
  WorkerPool compute;                     // for work that keeps a core busy
};

}  // namespace diskport
