#include "server/daemon/worker.h"

#include <algorithm>
#include <future>

#include "io/base/log.h"

namespace diskport {

Worker::Worker(Runtime& runtime, SharedState& shared_state, size_t max_negotiating,
               std::function<void()> on_idle)
    : shared_state_(shared_state), max_negotiating_(max_negotiating), on_idle_(std::move(on_idle)) {
  memory_pool::require_headroom(kThreadStackSize);
  std::promise<void> started;
  std::future<void> start = started.get_future();
  thread_ = std::thread([this, &runtime, started = std::move(started)]() mutable {
    std::optional<EventLoop> loop;
    try {
      loop_ = &loop.emplace(runtime);
    } catch (...) {
      started.set_exception(std::current_exception());
      return;
    }
    started.set_value();
    loop->run(wait_for_stop());
    // The destructor may still be inside post(), and the loop must outlive that call.
    const std::lock_guard lock(stop_mutex_);
  });
  try {
    start.get();
  } catch (...) {
    thread_.join();
    throw;
  }
}

Worker::~Worker() {  // NOLINT(bugprone-exception-escape): it can only lack memory
  std::unique_lock lock(stop_mutex_);
  loop_->post([this] {
    is_stopping_ = true;
    stop_requested_.notify_all();
  });
  lock.unlock();
  thread_.join();
}

Task<> Worker::wait_for_stop() {
  while (!is_stopping_) co_await stop_requested_.wait();
}

void Worker::adopt(Arrival arrival) {
  ++load_;
  loop_->post([this, held = std::make_shared<Arrival>(std::move(arrival))] {
    run_connection(std::move(*held));
  });
}

Detached Worker::run_connection(Arrival arrival) {
  auto connection = connections_.end();
  try {
    limit_negotiating_clients();
    connection =
        connections_.emplace(connections_.end(), *loop_, std::move(arrival), shared_state_, pipes_);
    co_await connection->run();
  } catch (const std::exception& error) {
    log::error("cannot take a new client: {}", error.what());
  }
  if (connection != connections_.end()) connections_.erase(connection);
  if (--load_ == 0 || shared_state_.has_parked()) on_idle_();
}

// Drops the oldest negotiating client if there are too many, so that clients which never finish
// negotiating cannot keep others out.
void Worker::limit_negotiating_clients() {
  if (connections_.size() < max_negotiating_) return;
  const auto negotiating = std::ranges::count_if(connections_, &Connection::is_negotiating);
  if (static_cast<size_t>(negotiating) < max_negotiating_) return;
  std::ranges::find_if(connections_, &Connection::is_negotiating)
      ->drop("too many clients are negotiating");
}

void Worker::trim() {
  loop_->post([this] {
    pipes_.trim();
    memory_pool::trim();
  });
}

void Worker::review_connections() {
  loop_->post([this] { std::ranges::for_each(connections_, &Connection::review); });
}

Task<> Worker::visit(const std::function<void(Connection&)>& visitor) {
  return run_on(*loop_, [this, &visitor] { return visit_here(visitor); });
}

Task<> Worker::visit_here(const std::function<void(Connection&)>& visitor) {
  std::ranges::for_each(connections_, visitor);
  co_return;
}

void Worker::drain() {
  loop_->post([this] { std::ranges::for_each(connections_, &Connection::drain); });
}

}  // namespace diskport
