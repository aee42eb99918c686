#include "server/worker.h"

#include <algorithm>

#include "io/log.h"

namespace diskport {

Worker::Worker(Runtime& runtime, Service& service, size_t max_negotiating,
               std::function<void()> on_end)
    : service_(service), max_negotiating_(max_negotiating) {
  std::promise<void> started;
  std::future<void> start = started.get_future();
  thread_ = std::thread(
      [this, &runtime, started = std::move(started), on_end = std::move(on_end)]() mutable {
        std::optional<EventLoop> loop;
        try {
          loop_ = &loop.emplace(runtime);
        } catch (...) {
          started.set_exception(std::current_exception());
          return;
        }
        started.set_value();
        loop->run(live_until_stopped());
        on_end();
        may_exit_.get_future().wait();  // until then, others may still post to the loop
      });
  try {
    start.get();
  } catch (...) {
    thread_.join();
    throw;
  }
}

Worker::~Worker() {
  may_exit_.set_value();
  thread_.join();
}

Task<> Worker::live_until_stopped() {
  while (!is_stopping_ || !connections_.empty()) co_await changed_.wait();
}

void Worker::adopt(UniqueFd socket) {
  ++load_;
  loop_->post([this, fd = socket.release()] { host(UniqueFd(fd)); });
}

Detached Worker::host(UniqueFd socket) {
  auto connection = connections_.end();
  try {
    make_room_to_negotiate();
    connection =
        connections_.emplace(connections_.end(), *loop_, std::move(socket), service_, pipes_);
    co_await connection->run();
  } catch (const std::exception& error) {
    log::error("cannot take a new client: {}", error.what());
  }
  if (connection != connections_.end()) connections_.erase(connection);
  --load_;
  changed_.notify_all();
}

// Clients that never finish negotiating must not keep others out, so the oldest gives way.
void Worker::make_room_to_negotiate() {
  if (connections_.size() < max_negotiating_) return;
  const auto negotiating = std::ranges::count_if(connections_, &Connection::is_negotiating);
  if (static_cast<size_t>(negotiating) < max_negotiating_) return;
  std::ranges::find_if(connections_, &Connection::is_negotiating)
      ->drop("too many clients are negotiating");
}

void Worker::trim() {
  loop_->post([this] {
    pipes_.trim();
    recycler::trim();
  });
}

void Worker::stop() {
  loop_->post([this] {
    is_stopping_ = true;
    for (Connection& connection : connections_) connection.drain();
    changed_.notify_all();
  });
}

}  // namespace diskport
