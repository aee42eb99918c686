// Lets a task call a function on another thread, while its loop goes on with other tasks.
#pragma once

#include <type_traits>

#include "io/async/runtime.h"
#include "io/async/scheduler.h"

namespace diskport {
namespace detail {

template <typename Function>
struct PoolJob : std::suspend_always {
  using Result = std::invoke_result_t<Function>;

  PoolJob(WorkerPool& on, Function& body) : pool(&on), function(&body) {}

  void await_suspend(std::coroutine_handle<> task) {
    waiter = Waiter(task);
    pool->submit([this] {
      run();
      // This comes last, because the task may resume and destroy this object at once.
      waiter.wake();
    });
  }

  Result await_resume() {
    if (error) std::rethrow_exception(error);
    return result.take();
  }

  void run() {
    try {
      if constexpr (std::is_void_v<Result>) {
        (*function)();
      } else {
        result.return_value((*function)());
      }
    } catch (...) {
      error = std::current_exception();
    }
  }

  WorkerPool* pool;
  Function* function;
  Waiter waiter;
  TaskResult<Result> result;
  std::exception_ptr error;
};

}  // namespace detail

// Calls `function` on a thread of `pool`, and returns its result or rethrows its exception. The
// task resumes on its own loop. It is suspended meanwhile, so `function` may refer to its locals.
template <typename Function>
Task<std::invoke_result_t<Function>> offload(WorkerPool& pool, Function function) {
  detail::PoolJob<Function> job(pool, function);
  co_return co_await job;
}

// Offloads a function that mostly waits, such as a system call.
template <typename Function>
auto run_blocking(Function function) {
  return offload(Scheduler::current().runtime().blocking, std::move(function));
}

// Offloads a function that keeps a core busy, such as decompression.
template <typename Function>
auto run_compute(Function function) {
  return offload(Scheduler::current().runtime().compute, std::move(function));
}

}  // namespace diskport
