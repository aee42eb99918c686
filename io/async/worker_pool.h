#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace diskport {

// Returns the number of cores that this process may run on.
size_t core_count();

// The address space that the stack of a new thread usually takes.
inline constexpr size_t kThreadStackSize = size_t{8} << 20;

// Runs jobs in order of arrival, on threads that start when they are first needed. Thread-safe.
// If `max_threads` is 0, or no thread can be started, submit() runs the job itself. Simulations use
// that to be repeatable.
class WorkerPool {
 public:
  explicit WorkerPool(size_t max_threads) : max_threads_(max_threads) {}
  WorkerPool(const WorkerPool&) = delete;
  WorkerPool& operator=(const WorkerPool&) = delete;
  // Finishes the queued jobs.
  ~WorkerPool();

  // REQUIRES: `job` does not throw.
  void submit(std::function<void()> job);

 private:
  void work();

  const size_t max_threads_;
  std::mutex mutex_;  // Guards the fields below.
  std::condition_variable wakeup_;
  std::deque<std::function<void()>> jobs_;
  std::vector<std::thread> threads_;
  size_t idle_ = 0;
  bool stopping_ = false;
};

}  // namespace diskport
