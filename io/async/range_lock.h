#pragma once

#include <boost/intrusive/list.hpp>
#include <cstdint>
#include <mutex>

#include "io/async/scheduler.h"

namespace diskport {

// A readers-writer lock on byte ranges, for tasks on any loop. Conflicting claims are granted in
// order of arrival, so none starves.
//
//   RangeLock::Claim claim(lock, begin, end, RangeLock::kShared);
//   co_await claim.granted();
//
// REQUIRES: a task does not wait for a claim while it holds another on the same lock. Even two
// shared claims can deadlock, if an exclusive one arrives between them.
class RangeLock {
 public:
  enum Mode : uint8_t { kShared, kExclusive };

  // A claim on the range [begin, end). Destroying it releases the range.
  class Claim : public boost::intrusive::list_base_hook<> {
   public:
    Claim(RangeLock& lock, uint64_t begin, uint64_t end, Mode mode)
        : lock_(lock), begin_(begin), end_(end), mode_(mode) {}
    Claim(const Claim&) = delete;
    Claim& operator=(const Claim&) = delete;
    ~Claim() {
      if (queued_) lock_.release(*this);
    }

    struct Awaiter : std::suspend_always {
      explicit Awaiter(Claim& of) : claim(&of) {}
      bool await_suspend(std::coroutine_handle<> task) const {
        return claim->lock_.must_wait(*claim, task);
      }
      Claim* claim;
    };

    // Queues the claim, and waits until it is held.
    // REQUIRES: it is awaited at most once.
    Awaiter granted() { return Awaiter(*this); }

   private:
    friend RangeLock;

    bool conflicts_with(const Claim& other) const {
      return (mode_ == kExclusive || other.mode_ == kExclusive) && begin_ < other.end_ &&
             other.begin_ < end_;
    }

    RangeLock& lock_;
    const uint64_t begin_;
    const uint64_t end_;
    const Mode mode_;
    // The lock's mutex_ guards changes to the fields below.
    bool queued_ = false;
    size_t blockers_ = 0;
    Waiter waiter_;
  };

 private:
  bool must_wait(Claim& claim, std::coroutine_handle<> task);
  void release(Claim& claim);

  std::mutex mutex_;  // Guards the fields below.
  // Held and waiting claims, oldest first. A claim's blockers_ counts the older ones that conflict
  // with it, and it is held when that is 0.
  boost::intrusive::list<Claim> claims_;
  // These counts let must_wait() and release() skip the list when there can be no conflict.
  size_t exclusive_claims_ = 0;
  size_t waiting_claims_ = 0;
};

}  // namespace diskport
