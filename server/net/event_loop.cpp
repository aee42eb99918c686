#include "server/net/event_loop.h"

#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/steady_timer.hpp>

#include "server/net/asio_awaiter.h"

namespace diskport {

namespace asio = boost::asio;

struct EventLoop::State {
  explicit State(Runtime& runtime) : scheduler(runtime), wakeups(context, scheduler.wake_fd()) {
    watch();
  }
  State(const State&) = delete;
  State& operator=(const State&) = delete;
  ~State() { wakeups.release(); }

  // A wake-up only has to make run_one() return. EventLoop::run() then polls the scheduler.
  void watch() {
    wakeups.async_read_some(asio::buffer(&wakeup_count, sizeof wakeup_count),
                            [this](const boost::system::error_code& error, size_t /*bytes*/) {
                              if (!error) watch();
                            });
  }

  void handle_one_event() {
    if (!busy_poll()) context.run_one();
  }

  // Polls for a short time before the loop sleeps, and returns whether it handled an event. A
  // client that waits for each reply sends its next request sooner than a sleeping thread wakes.
  // Each time that polling finds nothing, it is skipped for about twice as many of the following
  // waits.
  bool busy_poll() {
    constexpr auto kPollTime = std::chrono::microseconds(40);
    constexpr unsigned kMaxBackoff = 256;
    if (polls_to_skip > 0) {
      --polls_to_skip;
      return false;
    }
    if (context.poll_one() != 0) return true;
    const auto deadline = std::chrono::steady_clock::now() + kPollTime;
    do {
      if (context.poll_one() != 0) {
        backoff /= 2;
        return true;
      }
    } while (std::chrono::steady_clock::now() < deadline);
    polls_to_skip = backoff = std::min((2 * backoff) + 1, kMaxBackoff);
    return false;
  }

  Scheduler scheduler;
  asio::io_context context{1};
  asio::posix::stream_descriptor wakeups;
  uint64_t wakeup_count = 0;
  unsigned backoff = 0;
  unsigned polls_to_skip = 0;
};

EventLoop::EventLoop(Runtime& runtime) : state_(std::make_unique<State>(runtime)) {}

EventLoop::~EventLoop() = default;

void EventLoop::run(Task<> task) {
  task.start();
  Scheduler& scheduler = state_->scheduler;
  for (scheduler.poll(); !task.done() || scheduler.has_spawned_tasks(); scheduler.poll())
    state_->handle_one_event();
  task.await_resume();
}

void EventLoop::post(std::function<void()> job) { asio::post(state_->context, std::move(job)); }

asio::io_context& EventLoop::context() { return state_->context; }

namespace {

struct Excursion : std::suspend_always {
  Excursion(EventLoop& to, const std::function<Task<>()>& maker) : loop(&to), make_task(&maker) {}

  void await_suspend(std::coroutine_handle<> task) {
    loop->post([this, waiter = Waiter(task)] { Scheduler::current().spawn(perform(waiter)); });
  }
  Task<> perform(Waiter waiter) {
    failure = co_await failure_of((*make_task)());
    // This comes last, because the awaiting task may resume and destroy this object at once.
    waiter.wake();
  }

  EventLoop* loop;
  const std::function<Task<>()>* make_task;
  std::exception_ptr failure;
};

}  // namespace

Task<> run_on(EventLoop& loop, std::function<Task<>()> make_task) {
  Excursion excursion(loop, make_task);
  co_await excursion;
  if (excursion.failure) std::rethrow_exception(excursion.failure);
}

struct Timer::State {
  explicit State(asio::io_context& context) : timer(context) {}

  asio::steady_timer timer;
  // Asio cannot cancel a wait that has expired but has not been handled yet. So each new wait and
  // each cancellation increments this, and a handler acts only if it has not changed.
  uint64_t generation = 0;
};

Timer::Timer(EventLoop& loop) : state_(std::make_shared<State>(loop.context())) {}

Timer::~Timer() { cancel(); }  // NOLINT(bugprone-exception-escape): cancelling a timer cannot fail

Task<bool> Timer::sleep(Duration duration) {
  const uint64_t generation = ++state_->generation;
  state_->timer.expires_after(duration);
  co_await AsioAwaiter([this](auto handler) { state_->timer.async_wait(handler); });
  co_return state_->generation == generation;
}

void Timer::call_after(Duration duration, std::function<void()> action) {
  state_->timer.expires_after(duration);
  state_->timer.async_wait(
      [state = state_, generation = ++state_->generation,
       action = std::move(action)](const boost::system::error_code& /*error*/) {
        if (state->generation == generation) action();
      });
}

Timer::Duration Timer::cancel() {
  ++state_->generation;
  state_->timer.cancel();
  return state_->timer.expiry() - std::chrono::steady_clock::now();
}

struct ReadWatch::State {
  State(asio::io_context& context, int fd) : descriptor(context, fd) {}

  asio::posix::stream_descriptor descriptor;
  bool is_cancelled = false;
};

ReadWatch::ReadWatch(EventLoop& loop, int fd)
    : state_(std::make_unique<State>(loop.context(), fd)) {}

ReadWatch::~ReadWatch() { state_->descriptor.release(); }

Task<bool> ReadWatch::readable() {
  if (state_->is_cancelled) co_return false;
  co_await AsioAwaiter([this](auto handler) {
    state_->descriptor.async_wait(asio::posix::descriptor_base::wait_read, handler);
  });
  co_return !state_->is_cancelled;
}

void ReadWatch::cancel() {
  state_->is_cancelled = true;
  state_->descriptor.cancel();
}

struct Signals::State {
  explicit State(asio::io_context& context) : signals(context, SIGTERM, SIGINT, SIGHUP) {}

  asio::signal_set signals;
  bool is_cancelled = false;
};

Signals::Signals(EventLoop& loop) : state_(std::make_unique<State>(loop.context())) {}

// Asio restores the default actions, with which a second signal would kill the process during its
// clean shutdown. So the signals are ignored from here on.
Signals::~Signals() {
  state_.reset();
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) std::ignore = std::signal(signal, SIG_IGN);
}

Task<int> Signals::next() {
  if (state_->is_cancelled) co_return 0;
  const AsioResult result =
      co_await AsioAwaiter([this](auto handler) { state_->signals.async_wait(handler); });
  co_return state_->is_cancelled ? 0 : static_cast<int>(result.value);
}

void Signals::cancel() {
  state_->is_cancelled = true;
  state_->signals.cancel();
}

}  // namespace diskport
