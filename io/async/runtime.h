#pragma once

#include <atomic>

#include "io/async/async_mutex.h"
#include "io/async/cache.h"
#include "io/async/io_engine.h"
#include "io/async/storage_threads.h"
#include "io/async/worker_pool.h"

namespace diskport {

inline constexpr uint64_t kDefaultCacheSize = 256 * kMiB;

// What all loops of a process share. It outlives them, and every file and image.
struct Runtime {
  static constexpr size_t kBlockingThreads = 64;
  static constexpr size_t kMaxIndexing = 8;

  explicit Runtime(Aio preferred = Aio::kIoUring, uint64_t cache_size = kDefaultCacheSize,
                   size_t compute_threads = core_count())
      : aio(preferred), cache(cache_size), compute(compute_threads) {}

  std::atomic<Aio> aio;                   // falls back to kThreads when a loop cannot get a ring
  std::atomic<bool> is_stopping = false;  // long jobs give up
  AsyncMutex indexing{kMaxIndexing};      // each pass holds tens of MiB
  Cache cache;
  StorageThreads storage_threads;         // for the calls of open files
  WorkerPool blocking{kBlockingThreads};  // for other calls that wait
  WorkerPool compute;                     // for work that keeps a core busy
};

}  // namespace diskport
