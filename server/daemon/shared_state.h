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
struct ConfigSnapshot {
  std::shared_ptr<Catalog> catalog;
  Limits limits;
  TlsMode tls_mode = TlsMode::kOff;
  std::shared_ptr<const TlsContext> tls;  // null if that is kOff
};

// What all connections of a server share. Thread-safe.
class SharedState {
 public:
  SharedState(Cache& cache, bool keeps_statistics)
      : budget_(cache), statistics_(keeps_statistics ? std::make_unique<Statistics>() : nullptr) {}

  std::shared_ptr<const ConfigSnapshot> snapshot() const {
    const std::lock_guard lock(mutex_);
    return snapshot_;
  }
  void set_snapshot(std::shared_ptr<const ConfigSnapshot> snapshot) {
    const std::lock_guard lock(mutex_);
    snapshot_.swap(snapshot);
  }

  // A slot is the right to be past negotiation.
  bool try_take_slot(size_t limit) {
    size_t taken = slots_taken_;
    while (limit == 0 || taken < limit) {
      if (slots_taken_.compare_exchange_weak(taken, taken + 1)) return true;
    }
    return false;
  }
  void release_slot() { --slots_taken_; }
  size_t slots_taken() const { return slots_taken_; }

  nbd::SharedBudget& budget() { return budget_; }
  // Null if metrics are off.
  Statistics* statistics() const { return statistics_.get(); }

 private:
  mutable std::mutex mutex_;
  std::shared_ptr<const ConfigSnapshot> snapshot_;
  std::atomic<size_t> slots_taken_ = 0;
  nbd::SharedBudget budget_;
  const std::unique_ptr<Statistics> statistics_;
};

}  // namespace diskport
