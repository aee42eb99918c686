// Time limits for librbd, whose calls wait for ever and cannot be cancelled. Ceph's own limit,
// rados_osd_op_timeout, is not safe for a writer: librbd ignores a failed update of the object map,
// and a later client then reads zeros where data was written. So a call that takes too long is
// abandoned instead. It goes on in the background, and owns everything that it uses.
#pragma once

#include <condition_variable>
#include <deque>
#include <thread>

#include "io/async/worker_pool.h"
#include "io/base/buffer.h"
#include "io/base/host_range.h"
#include "io/remote/client_loop.h"
#include "io/remote/rbd/librbd_functions.h"

namespace diskport {

// Runs a blocking job on a thread of its own, and rethrows what it throws. Returns false if the job
// has been abandoned, because `limit` has passed or `cancel` is set. The job's flag then is set.
bool run_with_time_limit(std::chrono::seconds limit, const CancelFlag* cancel,
                         std::function<void(const CancelFlag& is_abandoned)> job);

// Makes asynchronous calls. Thread-safe.
class TimedCalls {
 public:
  // Begins a call with the completion that it is given. A read must go into the bytes.
  using Start = std::function<int(rbd_completion_t, Bytes)>;

  explicit TimedCalls(std::chrono::seconds limit) : limit_(limit) {}
  TimedCalls(const TimedCalls&) = delete;
  TimedCalls& operator=(const TimedCalls&) = delete;
  ~TimedCalls();

  // Returns the call's result, or nothing if it has been abandoned. What it has read is spread over
  // the pieces of `into`.
  // `changed` is the range that the call changes, if any.
  Task<std::optional<int64_t>> perform(Start start, std::span<const Bytes> into,
                                       HostRange changed = {});
  // Calls a blocking job on a thread of `pool`, and rethrows what it throws. Returns false if the
  // job has been abandoned. It then still runs, and the pool's destructor waits for it.
  Task<bool> perform_on(WorkerPool& pool, std::function<void()> job);
  // Whether an abandoned call may still change some of the range. A new change there has to wait,
  // because librbd lets it overtake one that waits for the object map.
  bool may_still_change(HostRange range);

 private:
  using Clock = std::chrono::steady_clock;
  struct Call;

  static void on_completion(rbd_completion_t completion, void* call);
  bool enlist(const std::shared_ptr<Call>& call);
  void abandon_late_calls();

  const std::chrono::seconds limit_;
  std::mutex mutex_;                         // Guards the fields below.
  std::deque<std::weak_ptr<Call>> running_;  // The oldest is at the front.
  std::vector<std::weak_ptr<Call>> abandoned_;
  bool is_closing_ = false;
  std::condition_variable closing_;
  std::thread watcher_{[this] { abandon_late_calls(); }};
};

}  // namespace diskport
