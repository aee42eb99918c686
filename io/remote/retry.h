#pragma once

#include "io/base/error.h"
#include "io/remote/client_loop.h"

namespace diskport {

// A failure that another attempt may not have. The message gives only the cause.
struct TransientFailure : ErrorWithCode<EIO> {
  explicit TransientFailure(const Message& cause, std::chrono::seconds wait = {})
      : ErrorWithCode(cause), retry_after(wait) {}

  std::chrono::seconds retry_after;  // How long the remote has asked to be left alone.
};

struct RetryPolicy {
  // A first contact gives up early, since a mistyped name is likelier than an outage.
  static constexpr unsigned kAttemptsAtFirst = 4;
  // The waits between this many attempts add up to about 10 seconds, which covers a restart.
  static constexpr unsigned kAttemptsInService = 8;

  unsigned max_attempts = kAttemptsInService;
  std::chrono::seconds timeout{};  // No third or later attempt starts after this time.
  const CancelFlag* cancel = nullptr;
};

// Runs `attempt` until it ends without a TransientFailure, with exponential back-off. If the policy
// allows no more attempts, it throws StorageUnavailable with `name` and the last cause.
// REQUIRES: the caller is a task of `loop`.
Task<> with_retries(ClientLoop& loop, const std::string& name, RetryPolicy policy,
                    const std::function<Task<>()>& attempt);

}  // namespace diskport
