#include "server/daemon/server.h"

#include <malloc.h>

#include <algorithm>

#include "io/base/assert.h"
#include "io/base/log.h"

namespace diskport {

Server::Server(EventLoop& loop, Runtime& runtime, Keeper* keeper, bool keeps_statistics)
    : loop_(loop),
      runtime_(runtime),
      images_(runtime, keeper),
      shared_state_(runtime.cache, keeps_statistics),
      restores_(runtime, images_, jobs_) {}

void Server::set_snapshot(std::shared_ptr<const ConfigSnapshot> snapshot) {
  shared_state_.set_snapshot(std::move(snapshot));
  for (const auto& worker : workers_) worker->review_connections();
}

void Server::listen(std::unique_ptr<Listener> listener) {
  DISKPORT_SLOW_ASSERT(shared_state_.snapshot() != nullptr);
  if (workers_.empty()) add_worker();
  const Origin origin = listener->is_private() ? Origin::kPrivateListener : Origin::kListener;
  acceptors_.emplace_back(loop_, std::move(listener),
                          [this, origin](UniqueFd socket) { adopt(std::move(socket), origin); });
}

void Server::add_worker() {
  const auto on_idle = [this] { loop_.post([this] { on_worker_idle(); }); };
  workers_.push_back(std::make_unique<Worker>(runtime_, shared_state_,
                                              divide_up(kMaxNegotiating, core_count()), on_idle));
}

void Server::on_worker_idle() {
  // A connection that was slow to park may do so after the upgrade has been given up.
  if (!holds_clients_) {
    for (Arrival& arrival : shared_state_.take_parked()) adopt(std::move(arrival));
  }
  worker_became_idle_.notify_all();
  if (on_last_client_left_ && !has_clients() && shared_state_.has_had_client())
    on_last_client_left_();
}

void Server::release_clients() {
  holds_clients_ = false;
  on_worker_idle();
}

// In this order, a connection that is being parked is seen at least once.
bool Server::has_clients() const {
  return holds_clients_ || connection_count() != 0 || shared_state_.has_parked();
}

void Server::adopt(Arrival arrival) {
  DISKPORT_SLOW_ASSERT(shared_state_.snapshot() != nullptr);
  if (holds_clients_) return shared_state_.park(std::move(arrival));
  if (runtime_.is_stopping && arrival.session) return;
  const auto is_idle = [](const auto& worker) { return worker->load() == 0; };
  if (workers_.size() < core_count() && std::ranges::none_of(workers_, is_idle)) {
    try {
      add_worker();
    } catch (const std::exception& error) {
      if (workers_.empty()) throw;
      log::debug("cannot start another worker: {}", error.what());
    }
  }
  if (Statistics* statistics = shared_state_.statistics();
      statistics != nullptr && !arrival.session)
    statistics->count_connection();
  (*std::ranges::min_element(workers_, {}, &Worker::load))->adopt(std::move(arrival));
}

Task<> Server::visit_connections(std::function<void(Connection&)> visitor) {
  // NOLINTNEXTLINE(modernize-loop-convert): a worker may be added meanwhile
  for (size_t index = 0; index < workers_.size(); ++index) co_await workers_[index]->visit(visitor);
}

size_t Server::connection_count() const {
  size_t count = 0;
  for (const auto& worker : workers_) count += worker->load();
  return count;
}

Task<> Server::until_no_connections() {
  while (has_clients()) co_await worker_became_idle_.wait();
}

void Server::tick() {
  for (const auto& worker : workers_) worker->trim();
  memory_pool::trim();
  images_.tick();
  if (!holds_clients_) restores_.start();
  malloc_trim(0);
  runtime_.cache.reclaim_reserved();
  runtime_.cache.decoding().tick();
}

Task<> Server::stop_accepting() {
  for (Acceptor& acceptor : acceptors_) co_await acceptor.stop();
}

// The catalog holds pins on the images, so it goes first.
Task<bool> Server::close_images() {
  shared_state_.set_snapshot(nullptr);
  return images_.close_all();
}

Task<bool> Server::shut_down() {
  runtime_.is_stopping = true;
  co_await stop_accepting();
  for (const auto& worker : workers_) worker->drain();
  co_await until_no_connections();
  workers_.clear();
  co_await restores_.stop();
  const bool is_stored = co_await close_images();
  // The socket files are removed last, so that their absence shows that the images are closed.
  acceptors_.clear();
  co_return is_stored;
}

}  // namespace diskport
