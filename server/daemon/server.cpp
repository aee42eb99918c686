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
      shared_state_(runtime.cache, keeps_statistics) {}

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
  worker_became_idle_.notify_all();
  if (on_last_client_left_ && connection_count() == 0 && shared_state_.has_had_client())
    on_last_client_left_();
}

void Server::adopt(UniqueFd socket, Origin origin) {
  DISKPORT_SLOW_ASSERT(shared_state_.snapshot() != nullptr);
  const auto is_idle = [](const auto& worker) { return worker->load() == 0; };
  if (workers_.size() < core_count() && std::ranges::none_of(workers_, is_idle)) {
    try {
      add_worker();
    } catch (const std::exception& error) {
      if (workers_.empty()) throw;
      log::debug("cannot start another worker: {}", error.what());
    }
  }
  if (Statistics* statistics = shared_state_.statistics()) statistics->count_connection();
  (*std::ranges::min_element(workers_, {}, &Worker::load))->adopt(std::move(socket), origin);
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
  while (connection_count() != 0) co_await worker_became_idle_.wait();
}

void Server::tick() {
  for (const auto& worker : workers_) worker->trim();
  memory_pool::trim();
  images_.tick();
  malloc_trim(0);
  runtime_.cache.reclaim_reserved();
}

Task<bool> Server::shut_down() {
  runtime_.is_stopping = true;
  for (Acceptor& acceptor : acceptors_) co_await acceptor.stop();
  for (const auto& worker : workers_) worker->drain();
  co_await until_no_connections();
  workers_.clear();
  // The connections and the catalog hold leases on the images, so both must go before the images
  // can be closed.
  shared_state_.set_snapshot(nullptr);
  const bool is_stored = co_await images_.close_all();
  // The socket files are removed last, so that their absence shows that the images are closed.
  acceptors_.clear();
  co_return is_stored;
}

}  // namespace diskport
