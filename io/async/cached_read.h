#pragma once

#include "io/async/scheduler.h"
#include "io/base/bytes.h"

namespace diskport {

// A system call that a task is waiting for. It is stored in the frame of that task.
struct PendingCall : std::suspend_always {
  int64_t await_resume() const { return result; }

  Waiter waiter;
  int64_t result = 0;
};

// Awaiting this reads what the page cache holds of a range, and never waits for the storage. It
// gives what preadv2() returns with RWF_NOWAIT, or -errno.
//
// Entering the kernel is a quarter of the cost of reading a page. So a small read lets the loop's
// other ready tasks run first, and the engine makes all their reads with one system call.
struct CachedRead : PendingCall {
  CachedRead(int file, Bytes buffer, uint64_t start) : fd(file), into(buffer), offset(start) {}

  bool await_suspend(std::coroutine_handle<> task);
  // Makes the read with a system call of its own.
  void run_alone();

  int fd;
  Bytes into;
  uint64_t offset;
};

}  // namespace diskport
