#include "io/remote/client_loop.h"

#include <sys/eventfd.h>

#include <future>

#include "io/async/runtime.h"

namespace diskport {
namespace {

struct MoveTo : std::suspend_always {
  explicit MoveTo(Scheduler& target) : scheduler(&target) {}
  void await_suspend(std::coroutine_handle<> task) const { scheduler->post(task); }
  Scheduler* scheduler;
};

Detached launch_on(Scheduler& scheduler, Task<> task,
                   std::function<void(std::exception_ptr)> done) {
  co_await MoveTo(scheduler);
  // The task is destroyed before `done` is called, which may let its owner go.
  std::exception_ptr failure = co_await failure_of(std::move(task));
  done(std::move(failure));
}

}  // namespace

ClientLoop::~ClientLoop() {  // NOLINT(bugprone-exception-escape): it only lacks memory for a frame
  if (scheduler_ == nullptr) return;
  post(stop(), [](const std::exception_ptr& /*none*/) {});
  thread_.join();
}

Task<> ClientLoop::stop() {
  is_stopping_ = true;
  co_return;
}

Scheduler& ClientLoop::scheduler() {
  if (Scheduler* running = scheduler_) return *running;
  const std::lock_guard lock(start_mutex_);
  if (scheduler_ != nullptr) return *scheduler_;
  std::promise<Scheduler*> started;
  std::future<Scheduler*> result = started.get_future();
  thread_ = std::thread([this, promise = std::move(started)]() mutable {
    // The loop may outlive the Runtime of its callers, and uses none of its pools.
    Runtime runtime(Aio::kThreads, /*cache_size=*/0);
    std::optional<Scheduler> own;
    try {
      promise.set_value(&own.emplace(runtime));
    } catch (...) {
      return promise.set_exception(std::current_exception());
    }
    work(*own);
  });
  try {
    scheduler_ = result.get();
  } catch (...) {
    thread_.join();
    throw;
  }
  return *scheduler_;
}

void ClientLoop::work(Scheduler& scheduler) {
  using std::chrono::milliseconds;
  for (scheduler.poll(); !is_stopping_; scheduler.poll()) {
    Clock::time_point next = Clock::now() + std::chrono::minutes(1);
    for (const Sleeper& sleeper : sleepers_) next = std::min(next, sleeper.until);
    driver_(scheduler.wake_fd(),
            std::max(milliseconds(0), std::chrono::ceil<milliseconds>(next - Clock::now())));
    eventfd_t count = 0;
    eventfd_read(scheduler.wake_fd(), &count);
    std::erase_if(sleepers_, [now = Clock::now()](const Sleeper& sleeper) {
      const bool is_due = sleeper.until <= now || (sleeper.cancel != nullptr && *sleeper.cancel);
      if (is_due) sleeper.waiter.wake();
      return is_due;
    });
  }
}

void ClientLoop::post(Task<> task, std::function<void(std::exception_ptr)> done) {
  launch_on(scheduler(), std::move(task), std::move(done));
}

Task<> ClientLoop::call(Task<> task) {
  std::exception_ptr failure;
  Waiter caller;
  const auto start = [&](Waiter waiter) {
    caller = waiter;
    post(std::move(task), [&](std::exception_ptr thrown) {
      failure = std::move(thrown);
      caller.wake();
    });
  };
  co_await Suspend(start);
  if (failure) std::rethrow_exception(failure);
}

void ClientLoop::run(Task<> task) {
  std::exception_ptr failure;
  const auto ended = std::make_shared<std::promise<void>>();
  const std::future<void> end = ended->get_future();
  post(std::move(task), [&failure, ended](std::exception_ptr thrown) {
    failure = std::move(thrown);
    ended->set_value();
  });
  end.wait();
  if (failure) std::rethrow_exception(failure);
}

void ClientLoop::wake() {
  if (const Scheduler* running = scheduler_) running->wake();
}

Task<> ClientLoop::sleep(Clock::duration duration, const CancelFlag* cancel) {
  if (cancel != nullptr && *cancel) co_return;
  const auto enlist = [&](Waiter waiter) {
    sleepers_.push_back({Clock::now() + duration, cancel, waiter});
  };
  co_await Suspend(enlist);
}

}  // namespace diskport
