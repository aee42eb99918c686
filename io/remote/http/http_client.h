#pragma once

#include <map>

#include "io/async/async_mutex.h"
#include "io/remote/client_loop.h"
#include "io/remote/http/transfer.h"

namespace diskport {

// Runs HTTP requests in parallel, on connections that it keeps. Each path that the user gives has a
// client of its own, so a server that hangs takes no connections from the others.
class HttpClient {
 public:
  static constexpr size_t kMaxConnections = 64;

  // Fails if libcurl cannot be loaded.
  explicit HttpClient(RemoteOptions options);

  const RemoteOptions& options() const { return options_; }
  ClientLoop& loop() { return loop_; }

  // Performs a transfer and returns its reply. Throws TransientFailure if it stalls or is
  // cancelled.
  // REQUIRES: the caller is a task of loop().
  Task<HttpReply> perform(Transfer& transfer, const CancelFlag* cancel);

 private:
  using Clock = ClientLoop::Clock;

  struct Running {
    Transfer& transfer;
    const CancelFlag* cancel;
    Clock::time_point deadline;
    uint64_t received = 0;  // when the deadline was set
    Waiter waiter{};
    std::optional<CURLcode> result{};  // This stays empty if the transfer is given up.
  };

  static void free_multi(CURLM* multi) { curl().curl_multi_cleanup(multi); }
  void adapt_to(HttpReply& reply, AsyncMutex::Guard connection);
  void drive(int wake_fd, std::chrono::milliseconds limit);
  void give_up_stalled_transfers();
  void end(CURL* handle, std::optional<CURLcode> result);
  [[noreturn]] void fail_as_stalled() const;

  const RemoteOptions options_;
  const CHandle<CURLM, free_multi> multi_{allocated(curl().curl_multi_init())};
  AsyncMutex connections_{kMaxConnections};
  std::vector<AsyncMutex::Guard> withheld_;
  Clock::time_point last_withheld_;
  std::map<CURL*, Running*> running_;
  Clock::time_point last_progress_;  // of any transfer
  // This comes last, so that its thread ends before the rest is destroyed.
  ClientLoop loop_{[this](int wake_fd, std::chrono::milliseconds limit) { drive(wake_fd, limit); }};
};

}  // namespace diskport
