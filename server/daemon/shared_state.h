#pragma once

#include <atomic>
#include <chrono>
#include <mutex>

#include "io/base/assert.h"
#include "server/config/limits.h"
#include "server/daemon/arrival.h"
#include "server/exports/catalog.h"
#include "server/metrics/statistics.h"
#include "server/nbd/request_budget.h"
#include "server/tls/tls_config.h"

namespace diskport {

class TlsContext;

// The configuration in force, with its exports and credentials loaded. It is immutable: a reload
// makes a new one.
struct ConfigSnapshot {
  std::shared_ptr<Catalog> catalog;
  Limits limits;
  bool logs_clients = false;
  TlsMode tls_mode = TlsMode::kOff;
  std::shared_ptr<const TlsContext> tls;  // null if tls_mode is kOff
};

// The state that all connections of a server share. Thread-safe.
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
    // Swapping lets the old snapshot be destroyed after the lock has been released.
    snapshot_.swap(snapshot);
  }

  // Takes a connection slot, which a client needs to open an export. Returns false if `limit` slots
  // are taken already. A limit of 0 means no limit.
  bool try_take_slot(size_t limit) {
    size_t taken = slots_taken_;
    while (limit == 0 || taken < limit) {
      if (!slots_taken_.compare_exchange_weak(taken, taken + 1)) continue;
      has_had_client_ = true;
      return true;
    }
    return false;
  }
  // REQUIRES: the caller holds a slot.
  void release_slot() {
    const size_t taken = slots_taken_--;
    DISKPORT_ASSERT(taken != 0);
  }
  size_t slots_taken() const { return slots_taken_; }
  // Whether any client has ever opened an export.
  bool has_had_client() const { return has_had_client_; }

  uint64_t new_id() { return ++last_id_; }
  // Goes on from where the program before an upgrade was.
  void continue_from(uint64_t last_id, bool has_had_client) {
    last_id_ = last_id;
    has_had_client_ = has_had_client;
  }

  // These hold the clients that wait for the end of an upgrade.
  void park(Arrival arrival) {
    const std::lock_guard lock(mutex_);
    parked_.push_back(std::move(arrival));
  }
  std::vector<Arrival> take_parked() {
    const std::lock_guard lock(mutex_);
    return std::exchange(parked_, {});
  }
  bool has_parked() const {
    const std::lock_guard lock(mutex_);
    return !parked_.empty();
  }

  nbd::SharedBudget& budget() { return budget_; }
  // Null if metrics are off.
  Statistics* statistics() const { return statistics_.get(); }

 private:
  mutable std::mutex mutex_;  // guards the next two
  std::vector<Arrival> parked_;
  std::shared_ptr<const ConfigSnapshot> snapshot_;
  std::atomic<size_t> slots_taken_ = 0;
  std::atomic<bool> has_had_client_ = false;
  std::atomic<uint64_t> last_id_ = 0;
  nbd::SharedBudget budget_;
  const std::unique_ptr<Statistics> statistics_;
};

}  // namespace diskport
