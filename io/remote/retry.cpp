#include "io/remote/retry.h"

#include <random>

#include "io/base/log.h"
#include "io/file/location.h"

namespace diskport {
namespace {

constexpr std::chrono::milliseconds kFirstBackOff{100};
constexpr std::chrono::milliseconds kMaxBackOff{4000};

// The waits vary, so that requests that have failed together do not come back together.
std::chrono::milliseconds with_jitter(std::chrono::milliseconds wait) {
  thread_local std::minstd_rand random(std::random_device{}());
  return wait * std::uniform_int_distribution<int>(75, 125)(random) / 100;
}

}  // namespace

Task<> with_retries(ClientLoop& loop, const std::string& name, RetryPolicy policy,
                    const std::function<Task<>()>& attempt) {
  using Clock = ClientLoop::Clock;
  const Clock::time_point deadline = Clock::now() + policy.timeout;
  std::chrono::milliseconds back_off = kFirstBackOff;
  for (unsigned attempts = 1;; ++attempts) {
    if (policy.cancel != nullptr && *policy.cancel) fail(ECANCELED, "{}: cancelled", name);
    Clock::duration wait = with_jitter(back_off);
    try {
      co_return co_await attempt();
    } catch (const TransientFailure& failure) {
      wait = std::max<Clock::duration>(wait, std::min(failure.retry_after, policy.timeout));
      if (attempts == policy.max_attempts || (attempts > 1 && Clock::now() + wait > deadline)) {
        fail_as<StorageUnavailable>(
            "{}: {}; after {} attempts, check that the server is up and can be reached", name,
            failure.what(), attempts);
      }
      log::debug("{}: {}; trying again", name, failure.what());
    }
    co_await loop.sleep(wait, policy.cancel);
    back_off = std::min(2 * back_off, kMaxBackOff);
  }
}

}  // namespace diskport
