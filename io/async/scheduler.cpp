#include "io/async/scheduler.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "io/async/runtime.h"
#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {
namespace {

thread_local Scheduler* current_scheduler = nullptr;

std::unique_ptr<IoEngine> make_engine(Runtime& runtime, int wake_fd) {
  if (runtime.aio == Aio::kIoUring) {
    try {
      return make_uring_engine(wake_fd, runtime.blocking);
    } catch (const Error& error) {
      // A shortage of descriptors may pass, so it does not turn io_uring off for other loops.
      const bool is_temporary = error.code() == EMFILE || error.code() == ENFILE;
      if (!is_temporary && runtime.aio.exchange(Aio::kThreads) == Aio::kIoUring) {
        log::warning("{}; falling back to pread on threads ({} to choose that without a warning)",
                     error.what(), Remedy::kThreadEngine);
      }
    }
  }
  return make_thread_engine(runtime.blocking);
}

}  // namespace

Scheduler::Scheduler(Runtime& runtime)
    : runtime_(runtime),
      enclosing_(current_scheduler),
      wake_fd_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!wake_fd_) fail_system(errno, "cannot create an event loop");
  engine_ = make_engine(runtime, wake_fd_.get());
  current_scheduler = this;
}

Scheduler::~Scheduler() {
  DISKPORT_ASSERT(current_scheduler == this);
  // Another thread may still be inside post(), although its task has already run to its end. Taking
  // the lock waits until that thread has stopped using this object.
  const std::lock_guard lock(inbox_mutex_);
  current_scheduler = enclosing_;
}

Scheduler& Scheduler::current() {
  DISKPORT_SLOW_ASSERT(current_scheduler != nullptr);
  return *current_scheduler;
}

bool Scheduler::is_stopping() {
  return current_scheduler != nullptr && current_scheduler->runtime_.is_stopping;
}

void Scheduler::post(std::coroutine_handle<> task) {
  if (current_scheduler == this) {
    ready_.push_back(task);
    return;
  }
  const std::lock_guard lock(inbox_mutex_);
  inbox_.push_back(task);
  // One wake-up is enough for all tasks that arrive before the next collect().
  if (!inbox_has_tasks_.exchange(true)) wake();
}

Detached Scheduler::spawn(Task<> task) {
  DISKPORT_ASSERT(current_scheduler == this);
  ++spawned_;
  co_await task;
  --spawned_;
}

void Scheduler::wake() const { eventfd_write(wake_fd_.get(), 1); }

void Scheduler::poll() {
  DISKPORT_ASSERT(current_scheduler == this);
  DISKPORT_ASSERT(running_.empty());
  // The rounds are limited, or tasks that keep each other ready would starve the event loop's
  // sockets and timers.
  constexpr int kMaxRounds = 16;
  for (int round = 0; round < kMaxRounds; ++round) {
    collect();
    if (ready_.empty()) return;
    // A resumed task may add to ready_, so the batch is moved out of it first.
    running_.swap(ready_);
    for (const std::coroutine_handle<> task : running_) task.resume();
    running_.clear();
  }
  wake();  // There may be more to do, so the event loop must not sleep.
}

// Adds to ready_ the tasks whose I/O has completed, those that other threads have posted, and last
// those that have yielded.
void Scheduler::collect() {
  engine_->poll();
  if (inbox_has_tasks_) {
    const std::lock_guard lock(inbox_mutex_);
    ready_.insert(ready_.end(), inbox_.begin(), inbox_.end());
    inbox_.clear();
    inbox_has_tasks_ = false;
  }
  ready_.insert(ready_.end(), yielded_.begin(), yielded_.end());
  yielded_.clear();
}

void Scheduler::wait() const {
  pollfd readable{.fd = wake_fd_.get(), .events = POLLIN, .revents = 0};
  ::poll(&readable, 1, -1);
  eventfd_t count = 0;
  eventfd_read(wake_fd_.get(), &count);
}

}  // namespace diskport
