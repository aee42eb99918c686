#include "io/remote/http/http_client.h"

#include "io/remote/retry.h"

namespace diskport {
namespace {

// A transfer has stalled unless it gets this much in the time of one attempt. So a server cannot
// hold a request for ever by sending a byte now and then.
constexpr uint64_t kMinProgress = 16 * kKiB;
// Deadlines and cancel flags are checked at least this often while transfers run.
constexpr std::chrono::milliseconds kCheckInterval{100};

}  // namespace

HttpClient::HttpClient(RemoteOptions options) : options_(std::move(options)) {
  // After a redirect, connections to two hosts are in use.
  curl().curl_multi_setopt(multi_.get(), CURLMOPT_MAXCONNECTS,
                           static_cast<long>(2 * kMaxConnections));
}

Task<HttpReply> HttpClient::perform(Transfer& transfer, const CancelFlag* cancel) {
  const Clock::time_point queued = Clock::now();
  AsyncMutex::Guard connection = co_await connections_.lock();
  // The requests that have queued behind stalled ones do not each wait for a stall of their own.
  if (Clock::now() - std::max(queued, last_progress_) >= options_.attempt_timeout() / 2)
    fail_as_stalled();
  Running running{transfer, cancel, Clock::now() + options_.attempt_timeout()};
  const auto start = [&](Waiter waiter) {
    running.waiter = waiter;
    running_[transfer.handle()] = &running;
    if (curl().curl_multi_add_handle(multi_.get(), transfer.handle()) != CURLM_OK)
      end(transfer.handle(), CURLE_OUT_OF_MEMORY);
  };
  if (cancel == nullptr || !*cancel) co_await Suspend(start);
  if (!running.result) fail_as_stalled();
  HttpReply reply = transfer.finish(*running.result);
  adapt_to(reply, std::move(connection));
  co_return reply;
}

// A server that limits a client's connections refuses the others. Each such refusal takes one away,
// but never the last, and each success gives one back once the refusals have stopped.
void HttpClient::adapt_to(HttpReply& reply, AsyncMutex::Guard connection) {
  constexpr std::chrono::seconds kTimeToCalmDown{2};
  const bool is_busy =
      reply.status == kHttpServiceUnavailable || reply.status == kHttpTooManyRequests;
  reply.was_one_too_many = is_busy && !running_.empty();
  if (reply.was_one_too_many) {
    withheld_.push_back(std::move(connection));
    last_withheld_ = Clock::now();
  } else if (reply.is_success() && !withheld_.empty() &&
             Clock::now() - last_withheld_ > kTimeToCalmDown) {
    withheld_.pop_back();
  }
}

void HttpClient::fail_as_stalled() const {
  fail_as<TransientFailure>(
      "timed out: the server has sent next to nothing for {:.1f} s (if it is that slow, {})",
      std::chrono::duration<double>(options_.attempt_timeout()).count(), Remedy::kLongerTimeout);
}

void HttpClient::drive(int wake_fd, std::chrono::milliseconds limit) {
  if (!running_.empty()) limit = std::min(limit, kCheckInterval);
  curl_waitfd wakeup{.fd = wake_fd, .events = CURL_WAIT_POLLIN, .revents = 0};
  curl().curl_multi_poll(multi_.get(), &wakeup, 1, static_cast<int>(limit.count()), nullptr);
  int count = 0;
  curl().curl_multi_perform(multi_.get(), &count);
  while (const CURLMsg* message = curl().curl_multi_info_read(multi_.get(), &count)) {
    if (message->data.result == CURLE_OK) last_progress_ = Clock::now();
    end(message->easy_handle, message->data.result);
  }
  give_up_stalled_transfers();
}

void HttpClient::give_up_stalled_transfers() {
  const Clock::time_point now = Clock::now();
  for (auto next = running_.begin(); next != running_.end();) {
    Running& running = *(next++)->second;
    if (running.transfer.received() >= running.received + kMinProgress) {
      running.received = running.transfer.received();
      running.deadline = now + options_.attempt_timeout();
      last_progress_ = now;
    }
    if (now > running.deadline || (running.cancel != nullptr && *running.cancel))
      end(running.transfer.handle(), std::nullopt);
  }
}

void HttpClient::end(CURL* handle, std::optional<CURLcode> result) {
  Running& running = *running_.extract(handle).mapped();
  curl().curl_multi_remove_handle(multi_.get(), handle);
  running.result = result;
  running.waiter.wake();
}

}  // namespace diskport
