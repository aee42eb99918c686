#pragma once

#include <atomic>
#include <boost/container/small_vector.hpp>
#include <deque>
#include <functional>
#include <list>
#include <mutex>
#include <set>

#include "io/async/range_lock.h"
#include "io/base/offset.h"

namespace diskport {

// Keeps a change from taking effect after a later one to the same bytes, as it could when a client
// gives up on a stalled connection and goes on with another. Thread-safe.
//
// Changes that overlap run one at a time, in the order in which they were started. That leaves the
// requests that have arrived and have not been started, because their connection is backed up. Such
// a request leaves out the bytes that later ones have changed. The result is the same as if it had
// come first, and nobody has to wait for a connection that may never go on.
//
// To tell which is later, time is divided into epochs. One ends when a client connects, and when
// another starts a change or goes on while a connection is stalled. What is waiting on a connection
// by then is marked with that epoch. A position counts the bytes of a connection's incoming stream.
class ChangeOrder {
 public:
  // Beyond this many ranges, the older changes are remembered only roughly. A request fails if it
  // cannot be told whether it would undo one of them.
  static constexpr size_t kMaxRemembered = size_t{1} << 17;

  struct Range {
    GuestOffset begin;
    GuestOffset end;
  };

  class Client;

  ChangeOrder();
  ~ChangeOrder();

 private:
  using Epoch = uint64_t;
  using Ranges = boost::container::small_vector<Range, 1>;
  enum class Marking : uint8_t { kStalledClients, kAllClients };
  class History;

  // Returns the parts of `range` that have not been changed since `epoch`, and drops a hold on
  // that.
  Ranges not_overtaken(Range range, Epoch epoch);
  void remember(Range range, Epoch epoch);
  // REQUIRES, for these two: mutex_ is held.
  void end_epoch(Marking marking);
  void drop_hold(Epoch epoch);

  RangeLock ranges_;
  std::atomic<size_t> client_count_ = 0;
  std::atomic<size_t> stalled_count_ = 0;

  // Guards the fields below and each client's marks, but the atomic ones may be read without it.
  std::mutex mutex_;
  std::list<Client*> clients_;
  std::atomic<Epoch> epoch_ = 1;
  std::multiset<Epoch>
      held_epochs_;  // Those of the marks, and of marked requests that are waiting.
  std::atomic<bool> has_holds_ = false;
  std::unique_ptr<History> history_;  // The changes since the oldest of those. It may be null.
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
    const Arrival arrival = arrival_of(position);
    RangeLock::Claim claim(order_.ranges_, range.begin.value(), range.end.value(),
                           RangeLock::kExclusive);
    co_await claim.granted();
    const Ranges parts =
        arrival.is_marked ? order_.not_overtaken(range, arrival.epoch) : Ranges(1, range);
    for (const Range& part : parts) {
      co_await apply(part);
      if (order_.has_holds_) order_.remember(part, arrival.epoch);
    }
  }

  // Says that every request before `position` has been started.
  void advance_to(uint64_t position);
  // Awaits `wait`, during which the connection starts no further request.
  Task<> stall(Task<> wait);

 private:
  friend ChangeOrder;

  // Everything up to `position` had arrived by the end of `epoch`.
  struct Mark {
    uint64_t position = 0;
    Epoch epoch = 0;
  };
  struct Arrival {
    Epoch epoch = 0;
    bool is_marked = false;  // The request then has a hold on the epoch.
  };

  Arrival arrival_of(uint64_t position);

  ChangeOrder& order_;
  const std::function<uint64_t()> arrived_;
  std::atomic<uint64_t> started_;
  std::atomic<bool> is_stalled_ = false;
  std::list<Client*>::iterator entry_;
  std::deque<Mark> marks_;  // They are in order of position.
  std::atomic<bool> has_marks_ = false;
};

}  // namespace diskport
