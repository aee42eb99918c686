#pragma once

#include <deque>
#include <mutex>
#include <vector>
#include "io/async/scheduler.h"

namespace diskport {

// Lets work begin, in order of arrival, while the memory that all of it needs is within a limit.
// Work that needs more than the limit runs alone. Thread-safe.
class MemoryGate {
 public:
  // One piece of work. Awaiting it waits for its turn, which lasts until it is destroyed.
  // REQUIRES: it is awaited once, and its work does not wait for another turn.
  class Turn : public std::suspend_always {
   public:
    Turn(MemoryGate& gate, uint64_t bytes) : gate_(gate), bytes_(bytes) {}
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn();

    bool await_suspend(std::coroutine_handle<> task);

   private:
    friend MemoryGate;

    MemoryGate& gate_;
    const uint64_t bytes_;
    unsigned ticks_ = 0;
    Waiter waiter_;
  };

  explicit MemoryGate(uint64_t limit) : limit_(limit) {}

  // Call this about once a second. A turn that has lasted for a few calls stops counting, so that
  // storage which hangs does not hold up the work on any other.
  void tick();

 private:
  // REQUIRES, for these two: mutex_ is held.
  bool try_admit(Turn& turn);
  void admit_waiting();

  const uint64_t limit_;
  std::mutex mutex_;  // Guards the fields below, and those of each Turn.
  std::deque<Turn*> waiting_;
  std::vector<Turn*> counted_;
};

}  // namespace diskport
