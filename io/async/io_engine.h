#pragma once

#include <cstdint>
#include <memory>

#include "io/async/task.h"
#include "io/base/bytes.h"

namespace diskport {

class WorkerPool;
struct CachedRead;

enum class Aio : uint8_t { kIoUring, kThreads };

// Makes the system calls that may wait for storage, without blocking the loop. Each method returns
// what its system call would, or -errno, so a read or write may be short. An io_uring engine serves
// the tasks of one Scheduler. A thread engine may be shared by all.
class IoEngine {
 public:
  virtual ~IoEngine() = default;

  virtual Task<int64_t> read(int fd, Bytes into, uint64_t offset) = 0;
  virtual Task<int64_t> write(int fd, ConstBytes data, uint64_t offset) = 0;
  virtual Task<int64_t> fdatasync(int fd) = 0;
  virtual Task<int64_t> fallocate(int fd, int mode, uint64_t offset, uint64_t length) = 0;

  // Takes a read for poll() to make along with others, or returns false.
  virtual bool try_batch(CachedRead& /*read*/) { return false; }

  // Starts the queued calls, and posts the tasks of finished calls to their scheduler.
  virtual void poll() = 0;
};

// The engine signals completions on the eventfd `wake_fd`, and uses `pool` for calls that the
// kernel cannot start. Throws Error if io_uring is missing or forbidden.
std::unique_ptr<IoEngine> make_uring_engine(int wake_fd, WorkerPool& pool);

// The engine makes ordinary blocking calls on the threads of `pool`.
std::unique_ptr<IoEngine> make_thread_engine(WorkerPool& pool);

}  // namespace diskport
