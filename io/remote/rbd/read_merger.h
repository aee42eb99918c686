#pragma once

#include <functional>
#include <list>
#include <mutex>

#include "io/async/scheduler.h"
#include "io/base/offset.h"

namespace diskport {

// Limits the bytes that large reads have in flight, and merges the neighbours among those that have
// to wait. Much of Ceph's cost is for each operation. A read never joins one that has started, so
// it sees every write that ended before it. Thread-safe.
class ReadMerger {
 public:
  // Fills the pieces, one after another, with the bytes from an offset on.
  using ScatterRead = std::function<Task<>(HostOffset, std::span<const Bytes>)>;

  explicit ReadMerger(ScatterRead scatter_read) : scatter_read_(std::move(scatter_read)) {}

  Task<> read(HostOffset offset, Bytes into);

 private:
  // The first request of a run is its leader, and reads for all.
  struct Request {
    HostOffset offset;
    Bytes into;
    Waiter waiter{};
    std::vector<Request*> run{};  // This is empty, except for a leader.
    std::exception_ptr failure{};
  };

  Task<> lead(Request& leader);
  // REQUIRES: mutex_ is held.
  void start_runs();

  const ScatterRead scatter_read_;
  std::mutex mutex_;             // Guards the fields below.
  std::list<Request*> waiting_;  // The oldest is at the front.
  uint64_t bytes_in_flight_ = 0;
  uint64_t successes_ = 0;
};

}  // namespace diskport
