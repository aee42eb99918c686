#include "io/async/worker_pool.h"

#include <sched.h>

#include <algorithm>

#include "io/base/memory_pool.h"

namespace diskport {

size_t core_count() {
  static const size_t count = []() -> size_t {
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
    return std::max(1U, std::thread::hardware_concurrency());
  }();
  return count;
}

WorkerPool::~WorkerPool() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wakeup_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void WorkerPool::submit(std::function<void()> job) {
  std::unique_lock lock(mutex_);
  if (jobs_.size() >= idle_ && threads_.size() < max_threads_) {
    try {
      memory_pool::require_headroom(kThreadStackSize);
      threads_.emplace_back([this] { work(); });
    } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
      // An existing thread will run the job, or else the caller does so below.
    }
  }
  if (threads_.empty()) {
    lock.unlock();
    return job();
  }
  jobs_.push_back(std::move(job));
  lock.unlock();
  wakeup_.notify_one();
}

void WorkerPool::work() {
  constexpr std::chrono::seconds kKeepMemory{1};
  const auto has_work = [this] { return stopping_ || !jobs_.empty(); };
  std::unique_lock lock(mutex_);
  for (;;) {
    ++idle_;
    if (!wakeup_.wait_for(lock, kKeepMemory, has_work)) {
      // The thread has been idle for a while, so it gives back the memory that it has pooled.
      memory_pool::trim();
      wakeup_.wait(lock, has_work);
    }
    --idle_;
    if (jobs_.empty()) return;
    const std::function<void()> job = std::move(jobs_.front());
    jobs_.pop_front();
    lock.unlock();
    job();
    lock.lock();
  }
}

}  // namespace diskport
