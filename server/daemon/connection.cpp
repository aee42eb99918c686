#include "server/daemon/connection.h"

#include "io/async/offload.h"
#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "server/nbd/transmission.h"
#include "server/tls/tls_session.h"

namespace diskport {
namespace {

using namespace std::chrono_literals;

// How long a client has at shutdown to receive its last replies.
constexpr auto kDrainTime = 5s;
// How long a client that has ended its session may go without receiving any of them.
constexpr auto kLingerTime = 30s;
// Socket buffers use kernel memory, so they are enlarged only up to this many connections.
constexpr size_t kMaxLargeBuffers = 32;
// How often to check whether a closing client has acknowledged its replies.
constexpr auto kLingerPollInterval = 10ms;
// How often, and how many times, to look again for a free connection slot.
constexpr auto kSlotRetryInterval = 20ms;
constexpr int kMaxSlotRetries = 10;
// What each wait for the server costs a client of its negotiation time.
constexpr auto kChargePerWait = 100us;

}  // namespace

Connection::Connection(EventLoop& loop, Arrival arrival, SharedState& shared_state, PipePool& pipes)
    : shared_state_(shared_state),
      pipes_(pipes),
      origin_(arrival.origin),
      id_(arrival.session ? arrival.id : shared_state.new_id()),
      since_(arrival.session
                 ? arrival.since
                 : std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now())),
      peer_(Peer::of_socket(arrival.socket.get())),
      fd_(arrival.socket.get()),
      socket_(loop, std::move(arrival.socket), std::move(arrival.unread)),
      deadline_(loop),
      poll_timer_(loop),
      session_(std::move(arrival.session)) {
  peer_.is_stranger = arrival.is_stranger;
}

Connection::~Connection() = default;

std::optional<control::ClientState> Connection::state() const {
  if (transmission_ == nullptr || is_dropped_) return std::nullopt;
  const Export& target = session_->target;
  return control::ClientState{
      id_,    peer_.label,  target.name,      target.is_writable, origin_ == Origin::kOwn,
      since_, target.image, target.disk.get()};
}

void Connection::grow_to(uint64_t size) {
  if (origin_ == Origin::kOwn && session_)
    session_->target.size = std::max(session_->target.size, size);
}

// Those who only list or query the exports are left out, since monitoring does that often.
void Connection::log_event(std::string_view event) const {
  const auto snapshot = shared_state_.snapshot();
  const log::Level level = snapshot->logs_clients ? log::Level::kInfo : log::Level::kDebug;
  const pid_t server = getpid();
  log::write(level, "{} (ID {}.{}): {} the export \"{}\"",
             fmt::make_format_args(peer_.label, server, id_, event, session_->target.name));
}

Task<> Connection::run() {
  bool ended_cleanly = false;
  try {
    if (origin_ == Origin::kPrivateListener && !session_) co_await identify_local_user();
    co_await negotiate_and_transmit();
    ended_cleanly = true;
  } catch (const Error& error) {
    if (is_dropped_ || is_ordinary_departure(error.code())) {
      log::debug("{}: {}", peer_.label, error.what());
    } else {
      log::warning("{}: dropped: {}", peer_.label, error.what());
    }
  } catch (const std::exception& error) {
    log::error("{}: dropped: {}", peer_.label, error.what());
  }
  // The slot is released first, so that a client which reconnects need not wait for the flush.
  if (std::exchange(has_slot_, false)) shared_state_.release_slot();
  if (is_parked_) co_return;
  if (!ended_cleanly) drop("");
  std::array final_steps{close_socket(), flush_export()};
  co_await when_all(final_steps);
}

// Waits until the client has acknowledged everything sent, and then shuts the socket down. Closing
// a TCP socket that has unread data, such as the close_notify that follows NBD_CMD_DISC, resets the
// connection and would drop the replies that are still on their way.
Task<> Connection::close_socket() {
  const auto extend_deadline = [this] {
    if (!is_draining_) drop_after(kLingerTime, "it did not take its last replies");
  };
  extend_deadline();
  if (tls_ && !is_dropped_) co_await failure_of(tls_->close());
  socket_.stop_sending();
  uint64_t left = socket_.unacknowledged_bytes();
  while (left != 0 && !socket_.is_aborted()) {
    co_await poll_timer_.sleep(kLingerPollInterval);
    const uint64_t before = std::exchange(left, socket_.unacknowledged_bytes());
    if (left < before) extend_deadline();
  }
  deadline_.cancel();
  drop("");
}

// Makes the client's writes durable, because many clients disconnect without a flush.
Task<> Connection::flush_export() {
  if (!session_) co_return;
  try {
    co_await session_->target.disk->flush();
  } catch (const std::exception& error) {
    log::error("{}", error.what());
  }
}

Transport& Connection::transport() {
  if (tls_) return *tls_;
  return socket_;
}

Task<> Connection::identify_local_user() {
  const std::optional<uid_t> user =
      co_await run_compute([this] { return Peer::loopback_user_of(fd_); });
  peer_.is_stranger = user != uid_t{0} && user != geteuid();
}

void Connection::refuse_if_stranger() const {
  if (!peer_.is_stranger) return;
  fail_as<nbd::RefusedByPolicy>(
      "{}: by default only root and the server's user may connect; to let every local user in, "
      "give the server -b 127.0.0.1, or address = \"127.0.0.1\" under [[listen]]",
      peer_.label);
}

Task<> Connection::negotiate_and_transmit() {
  if (session_) {
    has_slot_ = shared_state_.try_take_slot(0);
    co_return co_await transmit();
  }
  auto snapshot = shared_state_.snapshot();
  set_negotiation_deadline(snapshot->limits.negotiation_time);
  const nbd::Negotiator::Policy policy{.tls = snapshot->tls_mode,
                                       .multi_conn = snapshot->limits.connections != 1};
  snapshot.reset();  // a slow client must not keep a replaced configuration's images open
  session_ = co_await nbd::handshake(*this, policy);
  deadline_.cancel();
  if (!session_) co_return;
  log_event(session_->target.is_writable ? "using" : "reading");
  co_await transmit();
}

Task<> Connection::transmit() {
  DISKPORT_ASSERT(has_slot_);
  if (shared_state_.slots_taken() <= kMaxLargeBuffers) socket_.enlarge_buffer();
  Statistics* statistics = shared_state_.statistics();
  nbd::Transmission transmission(
      transport(), *session_, peer_.label, shared_state_.budget(), pipes_,
      statistics != nullptr ? &statistics->of_export(session_->target.name) : nullptr);
  transmission_ = &transmission;
  Task<> reload_watcher = recheck_access_on_reload();
  reload_watcher.start();
  const std::exception_ptr failure = co_await failure_of(transmission.run());
  transmission_ = nullptr;
  config_changed_.notify_all();
  co_await reload_watcher;
  if (const std::optional<ConstBytes> unread = transmission.unread_if_parked();
      unread && !failure && !is_draining_) {
    shared_state_.park({Heirloom::of(fd_, "").fd, origin_, session_,
                        std::string(as_text(*unread)) + socket_.unread(), id_, since_,
                        peer_.is_stranger});
    is_parked_ = true;
    co_return;
  }
  log_event("has left");
  if (failure) std::rethrow_exception(failure);
}

Task<> Connection::recheck_access_on_reload() {
  while (transmission_ != nullptr) {
    if (checked_snapshot_.lock() == shared_state_.snapshot()) {
      co_await config_changed_.wait();
      continue;
    }
    checked_snapshot_ = shared_state_.snapshot();
    try {
      co_await recheck_access();
    } catch (const std::exception& error) {
      drop(error.what());
    }
  }
}

// Fails unless the current configuration gives the client the same disk under the same name. Write
// access can be revoked here, but never granted.
Task<> Connection::recheck_access() {
  Export& target = session_->target;
  const auto snapshot = snapshot_if_admitted();
  const std::optional<Export> now = co_await snapshot->catalog->reopen(target, &peer_);
  if (!now || now->disk != target.disk || now->options.offset != target.options.offset) {
    fail(EACCES, "its export \"{}\" is gone, changed or no longer open to it", target.name);
  }
  if (target.is_writable && !now->is_writable) {
    log::warning("{}: it may no longer write to \"{}\"", peer_.label, target.name);
    target.is_writable = false;
  }
}

// Returns the current configuration, or fails if the client does not meet its TLS requirements. A
// reload may have changed them since the client's handshake.
std::shared_ptr<const ConfigSnapshot> Connection::snapshot_if_admitted() const {
  auto snapshot = shared_state_.snapshot();
  if (tls_ ? snapshot->tls && !tls_->would_pass(*snapshot->tls)
           : snapshot->tls_mode == TlsMode::kRequire) {
    fail(EACCES, "the TLS configuration no longer admits it");
  }
  return snapshot;
}

void Connection::drain() {
  if (!session_) {
    drop("");
    return;
  }
  is_draining_ = true;
  socket_.stop_receiving();
  drop_after(kDrainTime, "it did not take its replies at shutdown");
}

void Connection::park() {
  if (is_draining_ || (session_ && transmission_ == nullptr)) return;
  if (tls_ || !session_) return drain();
  transmission_->park();
}

void Connection::drop(std::string_view reason) {
  if (!std::exchange(is_dropped_, true) && !reason.empty()) {
    log::warning("{}: dropped: {}", peer_.label, reason);
  }
  socket_.abort();
}

// Replaces any earlier deadline.
// REQUIRES: `reason` outlives the connection, as a string literal does.
void Connection::drop_after(Timer::Duration time, std::string_view reason) {
  deadline_.call_after(time, [this, reason] { drop(reason); });
}

void Connection::set_negotiation_deadline(Timer::Duration time) {
  drop_after(time, "it took too long to negotiate");
}

// Runs `task` without counting its duration against the client's negotiation time. Each call still
// costs a little, or a client that sends options without pause could stay for ever.
template <typename T>
Task<T> Connection::with_deadline_paused(Task<T> task) {
  const Timer::Duration left = deadline_.cancel() - kChargePerWait;
  try {
    T result = co_await task;
    set_negotiation_deadline(left);
    co_return result;
  } catch (...) {
    set_negotiation_deadline(left);
    throw;
  }
}

Task<> Connection::start_tls() {
  std::shared_ptr<const TlsContext> context = shared_state_.snapshot()->tls;
  if (!context) fail(EPROTO, "TLS has just been turned off");
  tls_ = std::make_unique<TlsSession>(socket_, std::move(context));
  co_await tls_->accept(peer_);
  peer_.is_stranger &= !peer_.psk_user && peer_.certificate_names.empty();
}

Task<std::vector<ExportInfo>> Connection::list() {
  const auto snapshot = snapshot_if_admitted();
  co_return co_await with_deadline_paused(snapshot->catalog->list(&peer_));
}

Task<std::optional<ExportInfo>> Connection::describe(std::string name) {
  return with_deadline_paused(describe_if_slot_is_free(std::move(name)));
}

// The protocol requires NBD_OPT_INFO to fail wherever NBD_OPT_GO would, so the connection limit
// applies here too, although no slot is taken.
Task<std::optional<ExportInfo>> Connection::describe_if_slot_is_free(std::string name) {
  const auto snapshot = snapshot_if_admitted();
  std::optional<ExportInfo> info = co_await snapshot->catalog->describe(name, &peer_);
  if (!info) refuse_if_stranger();
  const size_t limit = snapshot->limits.connections;
  for (int tries = 0; info && !has_slot_ && limit != 0 && shared_state_.slots_taken() >= limit;
       ++tries) {
    co_await wait_for_slot(limit, tries);
  }
  co_return info;
}

// Waits before another try, because a client that has just disconnected may hold its slot for a
// moment longer. Fails with RefusedByPolicy once the tries are used up.
Task<> Connection::wait_for_slot(size_t limit, int tries) {
  if (tries == kMaxSlotRetries) {
    fail_as<nbd::RefusedByPolicy>("the server has its limit of {} connections; try later, or {}",
                                  limit, Remedy::kMoreConnections);
  }
  co_await poll_timer_.sleep(kSlotRetryInterval);
}

Task<std::optional<Export>> Connection::open(std::string name) {
  return with_deadline_paused(open_and_take_slot(std::move(name)));
}

Task<std::optional<Export>> Connection::open_and_take_slot(std::string name) {
  const auto snapshot = snapshot_if_admitted();
  std::optional<Export> target = co_await snapshot->catalog->open(name, &peer_);
  if (!target) {
    log::debug("{}: it has no export \"{}\"", peer_.label, name);
    refuse_if_stranger();
    co_return target;
  }
  checked_snapshot_ = snapshot;
  // An earlier NBD_OPT_GO may have taken a slot and then failed.
  if (has_slot_) co_return target;
  for (int tries = 0; !shared_state_.try_take_slot(snapshot->limits.connections); ++tries) {
    co_await wait_for_slot(snapshot->limits.connections, tries);
  }
  has_slot_ = true;
  co_return target;
}

}  // namespace diskport
