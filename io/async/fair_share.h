#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <mutex>

namespace diskport {

// Divides an amount equally among those who have asked for their share in the last few seconds.
// Thread-safe.
class FairShare {
 public:
  class Member {
   public:
    explicit Member(FairShare& all) : all_(all) {}

    uint64_t share() {
      const int64_t period = std::chrono::steady_clock::now().time_since_epoch() / kPeriod;
      if (period_ != period && period_.exchange(period) != period) all_.count_member(period);
      return all_.total_ / all_.members_;
    }

   private:
    FairShare& all_;
    std::atomic<int64_t> period_ = -1;  // The last in which it was counted.
  };

  explicit FairShare(uint64_t total) : total_(total) {}

 private:
  static constexpr std::chrono::seconds kPeriod{2};

  void count_member(int64_t period) {
    const std::lock_guard lock(mutex_);
    if (period > period_) {
      counted_before_ = period == period_ + 1 ? counted_ : 0;
      counted_ = 0;
      period_ = period;
    }
    members_ = std::max(++counted_, counted_before_);
  }

  const uint64_t total_;
  std::atomic<uint64_t> members_ = 1;
  std::mutex mutex_;  // Guards the fields below.
  int64_t period_ = 0;
  uint64_t counted_ = 0;
  uint64_t counted_before_ = 0;
};

}  // namespace diskport
