#include "io/remote/nbd/upstream.h"

#include <poll.h>

#include <algorithm>
#include <map>

#include "io/base/log.h"
#include "io/remote/retry.h"

namespace diskport {
namespace {

// libnbd tells a server's refusal from a failure of the network only in its words.
void fail_if_refused(const std::string& uri, const std::string& cause) {
  const auto mentions = [&](std::string_view words) {
    return cause.find(words) != std::string::npos;
  };
  if (mentions("no export named"))
    fail(ENOENT, "{}: {}; `qemu-nbd -L` lists the server's exports", uri, cause);
  if (mentions("TLS") || mentions("certificate")) {
    fail(EACCES,
         "{}: {}; write nbd:// for a server without TLS, and otherwise nbds:// with the right "
         "tls-certificates or tls-psk-file",
         uri, cause);
  }
}

}  // namespace

std::shared_ptr<Upstream> Upstream::of(const std::string& uri, const RemoteOptions& options,
                                       NamedBy named_by) {
  static std::mutex mutex;
  static std::map<std::pair<std::string, NamedBy>, std::weak_ptr<Upstream>> known;
  const std::lock_guard lock(mutex);
  std::erase_if(known, [](const auto& entry) { return entry.second.expired(); });
  std::weak_ptr<Upstream>& entry = known[{uri, named_by}];
  std::shared_ptr<Upstream> upstream = entry.lock();
  if (!upstream) entry = upstream = std::make_shared<Upstream>(uri, options, named_by);
  return upstream;
}

const UpstreamExport& Upstream::description() {
  const std::lock_guard lock(first_contact_);
  if (!description_) {
    const std::function<Task<>()> once = [this] { return ensure_connected(); };
    loop_.run(with_retries(loop_, uri_, {RetryPolicy::kAttemptsAtFirst, options_.timeout}, once));
  }
  return *description_;
}

Task<> Upstream::perform_with_retries(UpstreamCommand& command) {
  const auto is_in_the_way = [&](HostRange range) { return range.overlaps(command.range); };
  if (command.is_change() && std::ranges::any_of(abandoned_, is_in_the_way)) {
    fail(EIO,
         "{}: an unanswered write at byte {} could still land over this one; restart that server, "
         "and then diskport",
         uri_, command.range.offset);
  }
  const std::function<Task<>()> once = [&] { return attempt(command); };
  const RetryPolicy policy{RetryPolicy::kAttemptsInService, options_.timeout};
  co_await with_retries(loop_, uri_, policy, once);
}

Task<> Upstream::attempt(UpstreamCommand& command) {
  const bool is_flush = command.type == UpstreamCommand::kFlush;
  retire_lost_connection();
  if (is_flush) {
    require_nothing_lost();
    // Without a connection, or a cache in the server, there is no change left to flush.
    if (!is_ready_ || !description_->can_flush) co_return;
  }
  co_await ensure_connected();
  const ConnectionPtr connection = connection_;
  const std::exception_ptr failure = co_await failure_of(connection->perform(command));
  if (command.is_change() && command.error == ENOTCONN) abandoned_.push_back(command.range);
  retire_lost_connection();
  if (is_flush) {
    if (!failure && command.error != 0 && loss_.empty())
      loss_ = "a flush failed on the server: " + errno_text(command.error);
    require_nothing_lost();
  }
  if (failure) std::rethrow_exception(failure);
}

void Upstream::require_nothing_lost() const {
  if (loss_.empty()) return;
  fail(EIO,
       "{}: unflushed writes may be lost ({}); restart diskport, and check the disk's file systems",
       uri_, loss_);
}

// The tasks that wait while one attempt is made all share its result.
Task<> Upstream::ensure_connected() {
  const uint64_t failures_before = failed_connects_;
  const auto guard = co_await connecting_.lock();
  retire_lost_connection();
  if (is_ready_) co_return;
  if (failed_connects_ != failures_before) throw TransientFailure(connect_failure_);
  try {
    co_await connect();
  } catch (const TransientFailure& failure) {
    ++failed_connects_;
    connect_failure_ = failure.what();
    connection_.reset();
    if (!description_) fail_if_refused(uri_, connect_failure_);
    throw;
  } catch (const Error&) {
    connection_.reset();
    throw;
  }
}

Task<> Upstream::connect() {
  const ConnectionPtr connection = connection_ = std::make_shared<UpstreamConnection>(options_);
  const UpstreamExport found = co_await connection->connect(uri_, named_by_);
  if (description_ && found != *description_) {
    throw TransientFailure(
        "it has come back with another size or other flags, so it may be another disk; to serve "
        "that, restart diskport");
  }
  if (description_) {
    log::info("{}: connected again", uri_);
  } else {
    description_ = found;
  }
  is_ready_ = true;
}

void Upstream::retire_lost_connection() {
  if (!is_ready_ || !connection_->is_lost()) return;
  // A server that has no flush has no cache to lose.
  const bool loses_changes = connection_->has_abandoned_changes() ||
                             (description_->can_flush && connection_->has_unflushed_changes());
  log::warning("{}: the connection is lost{}: {}", uri_,
               loses_changes ? " with unflushed writes" : "", connection_->cause());
  if (loses_changes && loss_.empty()) loss_ = connection_->cause();
  connection_.reset();
  is_ready_ = false;
}

void Upstream::drive(int wake_fd, std::chrono::milliseconds limit) {
  if (connection_) {
    connection_->drive(wake_fd, limit);
    return retire_lost_connection();
  }
  pollfd wakeup{wake_fd, POLLIN, 0};
  poll(&wakeup, 1, static_cast<int>(limit.count()));
}

}  // namespace diskport
