#pragma once

#include <atomic>
#include <boost/container/small_vector.hpp>
#include <deque>
#include <functional>
#include <list>
#include <mutex>
#include <optional>
#include <set>

#include "io/async/range_lock.h"
#include "io/base/offset.h"

namespace diskport {

// Keeps a change from taking effect after a later one to the same bytes, as it could when a client
// gives up on a stalled connection and goes on with a new one. Thread-safe.
//
// Changes that overlap run one at a time, in the order in which they were started. That leaves the
// requests that have arrived but have not been started, because their connection is backed up.
// Whatever had arrived when a client connected is older than all changes of that client, so it
// leaves out the bytes that those have changed. The result is the same as if it had come first, and
// nobody has to wait for a connection that may never go on.
//
// A position counts the bytes of one connection's incoming stream.
class ChangeOrder {
 public:
  // A request that has been overtaken by more changes than this fails.
  static constexpr size_t kMaxRemembered = 16384;

  struct Range {
    GuestOffset begin;
    GuestOffset end;
  };

  class Client;

 private:
  // Everything up to `position` had arrived when the client with the number `newcomer` connected.
  struct Mark {
    uint64_t position = 0;
    uint64_t newcomer = 0;
    uint64_t first_change = 0;  // No change before this one, by its number, is a newcomer's.
  };
  struct Change {
    Range range;
    uint64_t client = 0;
  };
  using Ranges = boost::container::small_vector<Range, 1>;

  // Returns the parts of `range` that no newcomer has changed, and drops the hold on the mark.
  Ranges not_overtaken(Range range, const Mark& mark);
  void remember(Change change);
  // REQUIRES: mutex_ is held.
  void drop_hold(const Mark& mark);

  RangeLock ranges_;

  std::mutex mutex_;  // Guards the fields below, and each client's marks.
  std::list<Client*> clients_;
  uint64_t next_client_ = 0;
  std::multiset<uint64_t> held_newcomers_;  // Those of the marks that may still be used.
  std::atomic<bool> has_holds_ = false;
  std::deque<Change> changes_;  // The latest changes of those and of later clients.
  uint64_t forgotten_changes_ = 0;
};

// One connection that may change the disk. It is for the tasks of one loop.
class ChangeOrder::Client {
 public:
  // `arrived` returns a position up to which the stream has arrived. Any thread may call it.
  // `position` is that of the first request.
  Client(ChangeOrder& order, std::function<uint64_t()> arrived, uint64_t position);
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  // Waits for the turn of a request, and awaits `apply` for each Range of it that is to be changed.
  // The request's header has ended by `position`.
  template <typename Apply>
  Task<> change(uint64_t position, Range range, Apply apply) {
    const std::optional<Mark> mark = hold_mark(position);
    RangeLock::Claim claim(order_.ranges_, range.begin.value(), range.end.value(),
                           RangeLock::kExclusive);
    co_await claim.granted();
    const Ranges parts = mark ? order_.not_overtaken(range, *mark) : Ranges(1, range);
    for (const Range& part : parts) {
      co_await apply(part);
      if (order_.has_holds_) order_.remember({part, number_});
    }
  }

  // Says that every request before `position` has been started.
  void advance_to(uint64_t position);

 private:
  std::optional<Mark> hold_mark(uint64_t position);

  ChangeOrder& order_;
  const std::function<uint64_t()> arrived_;
  std::atomic<uint64_t> started_;
  uint64_t number_ = 0;
  std::list<Client*>::iterator entry_;
  std::deque<Mark> marks_;  // They are in order of position.
  std::atomic<bool> has_marks_ = false;
};

}  // namespace diskport
