// Back-pressure: how much memory the requests in flight may hold.
#pragma once

#include <atomic>

#include "io/async/cache.h"

namespace diskport::nbd {

// What all connections together may hold beyond their own allowances. Thread-safe.
class SharedBudget {
 public:
  static constexpr uint64_t kDefault = 128 * kMiB;

  explicit SharedBudget(Cache& cache, uint64_t bytes = kDefault) : cache_(cache), left_(bytes) {}

  bool try_take(uint64_t bytes) {
    uint64_t left = left_.load(std::memory_order_relaxed);
    while (left >= bytes && !left_.compare_exchange_weak(left, left - bytes)) {
    }
    if (left < bytes) return false;
    cache_.reserve(bytes);
    return true;
  }
  void give_back(uint64_t bytes) {
    cache_.unreserve(bytes);
    left_ += bytes;
  }

 private:
  Cache& cache_;
  std::atomic<uint64_t> left_;
};

// One connection's share. Its allowance is its own, so clients that stall with the shared budget in
// their hands can slow the others but never stop them.
class RequestBudget {
 public:
  static constexpr uint64_t kAllowance = 128 * kKiB;
  static constexpr uint64_t kMaxBytes = 65 * kMiB;  // two of the largest requests
  static constexpr size_t kMaxRequests = 256;

  explicit RequestBudget(SharedBudget& shared) : shared_(shared) {}

  size_t in_flight() const { return requests_; }

  bool try_admit(uint64_t cost) {
    if (requests_ == kMaxRequests || bytes_ + cost > kMaxBytes) return false;
    const uint64_t more = excess(bytes_ + cost) - excess(bytes_);
    if (more != 0 && !shared_.try_take(more)) return false;
    ++requests_;
    bytes_ += cost;
    return true;
  }

  void release(uint64_t cost) {
    if (const uint64_t less = excess(bytes_) - excess(bytes_ - cost)) shared_.give_back(less);
    --requests_;
    bytes_ -= cost;
  }

 private:
  static uint64_t excess(uint64_t bytes) { return bytes > kAllowance ? bytes - kAllowance : 0; }

  SharedBudget& shared_;
  uint64_t bytes_ = 0;
  size_t requests_ = 0;
};

}  // namespace diskport::nbd
