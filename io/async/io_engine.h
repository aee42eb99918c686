#pragma once

#include <cstdint>
#include <memory>

#include "io/async/task.h"
#include "io/base/bytes.h"

namespace diskport {

class WorkerPool;

enum class Aio : uint8_t { kIoUring, kThreads };

// The system calls that may wait for a disk, for the tasks of one Scheduler.
// Each returns what its system call would, or -errno.
class IoEngine {
 public:
  virtual ~IoEngine() = default;

  virtual Task<int64_t> read(int fd, Bytes into, uint64_t offset) = 0;
  virtual Task<int64_t> write(int fd, ConstBytes data, uint64_t offset) = 0;
  virtual Task<int64_t> fdatasync(int fd) = 0;
  virtual Task<int64_t> fallocate(int fd, int mode, uint64_t offset, uint64_t length) = 0;

  // Starts the queued calls, and posts the tasks of finished ones to the loop.
  virtual void poll() = 0;
};

// Signals completions on the eventfd `wake_fd`. Throws where io_uring is missing or forbidden.
std::unique_ptr<IoEngine> make_uring_engine(int wake_fd, WorkerPool& pool);

std::unique_ptr<IoEngine> make_thread_engine(WorkerPool& pool);

}  // namespace diskport
