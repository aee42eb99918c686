// Back-pressure: how much memory the requests in flight may hold.
#pragma once

#include <atomic>
#include <memory>

#include "io/async/cache.h"
#include "io/base/assert.h"

namespace diskport::nbd {

// The memory that all connections together may use beyond their own allowances. What is taken is
// also reserved in the cache, which shrinks to make room. Thread-safe.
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

// Limits the requests in flight on one connection. The first kAllowance bytes do not come from the
// shared budget, so stalled clients that hold all of that can slow the others but not stop them.
class RequestBudget {
 public:
  static constexpr uint64_t kAllowance = 128 * kKiB;
  static constexpr uint64_t kMaxBytes = 65 * kMiB;  // two of the largest requests
  static constexpr size_t kMaxRequests = 256;

  // What one request in flight holds. It is given back when this is destroyed or replaced.
  struct Release {
    void operator()(RequestBudget* budget) const { budget->release(cost); }
    uint64_t cost;
  };
  using Share = std::unique_ptr<RequestBudget, Release>;

  explicit RequestBudget(SharedBudget& shared) : shared_(shared) {}

  size_t in_flight() const { return requests_; }

  // Counts a request as in flight, or returns null if that would exceed a limit.
  Share try_admit(uint64_t cost) {
    if (requests_ == kMaxRequests || bytes_ + cost > kMaxBytes) return nullptr;
    const uint64_t more = excess(bytes_ + cost) - excess(bytes_);
    if (more != 0 && !shared_.try_take(more)) return nullptr;
    ++requests_;
    bytes_ += cost;
    return {this, Release{cost}};
  }

 private:
  void release(uint64_t cost) {
    DISKPORT_ASSERT(requests_ != 0 && cost <= bytes_);
    if (const uint64_t less = excess(bytes_) - excess(bytes_ - cost)) shared_.give_back(less);
    --requests_;
    bytes_ -= cost;
  }

  // Returns how much of `bytes` must come from the shared budget.
  static uint64_t excess(uint64_t bytes) { return bytes > kAllowance ? bytes - kAllowance : 0; }

  SharedBudget& shared_;
  uint64_t bytes_ = 0;
  size_t requests_ = 0;
};

}  // namespace diskport::nbd
