#include "server/server.h"

#include <fcntl.h>
#include <malloc.h>

#include <algorithm>

#include "io/error.h"
#include "io/log.h"

namespace diskport {
namespace {

UniqueFd open_spare() { return UniqueFd(open("/", O_PATH | O_CLOEXEC)); }

UniqueFd accept_from(const Listener& listener) {
  return UniqueFd(accept4(listener.fd(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
}

}  // namespace

Server::Server(EventLoop& loop, Runtime& runtime)
    : loop_(loop), runtime_(runtime), volumes_(runtime), spare_fd_(open_spare()) {}

void Server::listen(std::unique_ptr<Listener> listener) {
  if (workers_.empty()) add_worker();
  Acceptor& acceptor = acceptors_.emplace_back(loop_, std::move(listener));
  acceptor.task.emplace(accept_clients(acceptor)).start();
}

Task<> Server::accept_clients(Acceptor& acceptor) {
  Timer pause(loop_);
  for (;;) {
    const bool is_open = co_await acceptor.watch.readable();
    if (!is_open) co_return;
    if (UniqueFd socket = accept_from(*acceptor.listener)) {
      adopt(std::move(socket));
    } else if (errno != EAGAIN && errno != ECONNABORTED) {
      turn_away(*acceptor.listener);
      co_await pause.sleep(std::chrono::milliseconds(1));
    }
  }
}

void Server::turn_away(const Listener& listener) {
  if (!std::exchange(has_warned_of_descriptors_, true)) {
    log::warning("turning clients away: {}; raise the limit on open files", errno_text(errno));
  }
  spare_fd_ = UniqueFd();
  accept_from(listener);
  spare_fd_ = open_spare();
}

void Server::add_worker() {
  const auto on_end = [this] {
    loop_.post([this] {
      --running_workers_;
      worker_ended_.notify_all();
    });
  };
  workers_.push_back(std::make_unique<Worker>(runtime_, service_,
                                              divide_up(kMaxNegotiating, core_count()), on_end));
  ++running_workers_;
}

void Server::adopt(UniqueFd socket) {
  const auto is_idle = [](const auto& worker) { return worker->load() == 0; };
  if (workers_.size() < core_count() && std::ranges::none_of(workers_, is_idle)) {
    try {
      add_worker();
    } catch (const std::exception& error) {
      if (workers_.empty()) throw;
      log::debug("cannot start another worker: {}", error.what());
    }
  }
  (*std::ranges::min_element(workers_, {}, &Worker::load))->adopt(std::move(socket));
}

size_t Server::connection_count() const {
  size_t count = 0;
  for (const auto& worker : workers_) count += worker->load();
  return count;
}

Task<> Server::tick() {
  has_warned_of_descriptors_ = false;
  for (const auto& worker : workers_) worker->trim();
  co_await volumes_.tick();
  malloc_trim(0);
}

Task<bool> Server::shut_down() {
  runtime_.is_stopping = true;
  for (Acceptor& acceptor : acceptors_) {
    acceptor.watch.cancel();
    co_await Task<>(std::move(*acceptor.task));
  }
  for (const auto& worker : workers_) worker->stop();
  while (running_workers_ != 0) co_await worker_ended_.wait();
  workers_.clear();
  service_.set_offer(nullptr);
  const bool is_stored = co_await volumes_.close_all();
  acceptors_.clear();  // last, so that a socket's absence means that the images are closed
  co_return is_stored;
}

}  // namespace diskport
