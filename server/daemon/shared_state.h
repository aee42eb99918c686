#pragma once

#include <atomic>
#include <chrono>
#include <mutex>

#include "server/config/limits.h"
#include "server/exports/catalog.h"
#include "server/metrics/statistics.h"
#include "server/nbd/request_budget.h"
#include "server/tls/tls_config.h"

namespace diskport {

class TlsContext;

// What the server offers, and on what terms. It never changes; a reload makes a new one.
struct Offer {
  std::shared_ptr<Catalog> catalog;
  Limits limits;
  TlsMode tls_mode = TlsMode::kOff;
  std::shared_ptr<const TlsContext> tls;  // null if that is kOff
};

// What all connections of a server share. Thread-safe.
class Service {
 public:
  Service(Cache& cache, bool keeps_statistics)
      : budget_(cache), statistics_(keeps_statistics ? std::make_unique<Statistics>() : nullptr) {}

  std::shared_ptr<const Offer> offer() const {
    const std::lock_guard lock(mutex_);
    return offer_;
  }
  void set_offer(std::shared_ptr<const Offer> offer) {
    const std::lock_guard lock(mutex_);
    offer_.swap(offer);
  }

  // A seat is the right to be past negotiation.
  bool try_take_seat(size_t limit) {
    size_t taken = seats_taken_;
    while (limit == 0 || taken < limit) {
      if (seats_taken_.compare_exchange_weak(taken, taken + 1)) return true;
    }
    return false;
  }
  void leave_seat() { --seats_taken_; }
  size_t seats_taken() const { return seats_taken_; }

  nbd::SharedBudget& budget() { return budget_; }
  // Null if metrics are off.
  Statistics* statistics() const { return statistics_.get(); }

 private:
  mutable std::mutex mutex_;
  std::shared_ptr<const Offer> offer_;
  std::atomic<size_t> seats_taken_ = 0;
  nbd::SharedBudget budget_;
  const std::unique_ptr<Statistics> statistics_;
};

}  // namespace diskport
