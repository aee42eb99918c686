#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <set>
#include <string>

namespace diskport {

// Decides when the image of one pool entry is reused, committed, marked clean and closed. It does
// no I/O: ImagePool reports events, asks for decisions and carries them out.
//
//                       opened and leased
//   +---> kClosed -------------------------> kInUse <----- leased, from any open state
//   |                                           |
//   |                                           | The last lease is dropped, and the first of
//   |                                           | these that holds gives the state:
//   |     1 tick, or evicted                    |
//   +<------------------------- kRemoved <------+ the claim is kWithdrawn
//   |                              ^            |
//   |                              | withdrawn  |
//   |                              |            |
//   |                         kHoldsWrites <----+ the temporary overlay has been written to
//   |     evicted                               |
//   +<------------------------- kStandby <------+ the claim is kPinned
//   |     kTicksToClose ticks, or evicted       |
//   +<------------------------- kUnused <-------+ the claim is kOnDemand
//
// The same choice is made again whenever the claim changes, so kStandby and kUnused also lead to
// kRemoved. An image is evicted when its file has changed, or when its lock is in the way of
// another request. Only the shutdown of the server closes an image in kHoldsWrites.
//
// The claim says whether an export source still wants the entry. It outlasts the image.
//
//                  pinned              last pin dropped
//   kOnDemand ------------> kPinned --------------------> kWithdrawn
//     |   ^                    ^            pinned          |  |  ^
//     |   |                    +----------------------------+  |  |
//     |   +-------- closed, or served and leased again --------+  |
//     +---------------------- export removed ---------------------+
//
// Any thread may call is_open(), on_pinned(), on_unpinned() and the two on_export_ methods at any
// time. The caller must serialise all other calls, which the pool does with the entry's mutex.
class EntryLifecycle {
 public:
  static constexpr unsigned kTicksToMarkClean = 3;
  static constexpr unsigned kTicksToCommit = 3;
  static constexpr unsigned kTicksToClose = 10;
  static constexpr unsigned kMaxMarkCleanFailures = 5;

  enum class State : uint8_t {
    kClosed,
    kInUse,        // Someone holds a lease.
    kHoldsWrites,  // The overlay has the only copy of what clients wrote, so it must stay open.
    kStandby,      // A pin keeps it open for the next client.
    kUnused,       // It stays open for a while, in case a client comes back.
    kRemoved,      // Its export is gone, and what was written to an overlay is no longer needed.
  };

  // Leases are dropped and disks are written to without any event, so the pool samples both for
  // each decision.
  struct Usage {
    bool is_leased = false;
    uint64_t change_count = 0;  // The changes begun on the image's disks since it was opened.
    bool has_uncommitted_changes = false;
  };

  enum class ReuseReason : uint8_t {
    kStillNeeded,  // The source has leased this image, and it cannot be closed yet.
    kSameMode,     // The image is open in a mode that suits the request.
  };

  enum class Freshness : uint8_t {
    kCurrent,
    kOutdated,
    kDependsOnFile,  // It is outdated if the file has changed since it was opened.
  };

  explicit EntryLifecycle(bool has_temporary_overlay)
      : has_temporary_overlay_(has_temporary_overlay) {}

  bool is_open() const { return is_open_; }
  State state(Usage usage) const;

  // An image `is_always_current` if it writes to the file itself, or is a view of one moment.
  // REQUIRES: !is_open().
  void on_opened(bool is_always_current);
  // REQUIRES: is_open().
  void on_leased(const std::string& source);
  // REQUIRES: is_open().
  void on_closed();
  void on_pinned();
  // REQUIRES: a matching call of on_pinned().
  void on_unpinned();
  // This has no effect on a pinned entry, whose claim is withdrawn when its last pin is dropped.
  void on_export_removed();
  // A reload has found that a served directory offers the file.
  void on_export_served();

  // Whether the image is open, and closing it would disturb no client and lose nothing of use.
  bool is_dispensable(Usage usage) const;
  // Whether `reason` is a reason to lease the image to `source`. `has_mode` says whether the image
  // is open in a mode that suits the request. The caller must also check freshness().
  bool may_reuse(ReuseReason reason, const std::string& source, bool has_mode, Usage usage) const;
  // Whether the image has to be opened again before it is leased.
  Freshness freshness(Usage usage) const;
  // Whether the image may be closed because it holds a lock that a request needs. A pinned image
  // gives way only to a request for its own top file, which is how a reload changes its mode.
  bool may_evict(bool is_for_same_file, Usage usage) const;

  // Call each of the next three once a tick while the image is open, in this order.

  // Returns true if the disks are to be marked clean now. That happens once after each period of
  // changes, on the kTicksToMarkClean-th tick that sees the same `change_count`.
  bool tick_to_mark_clean(uint64_t change_count);
  // Returns true if the image is to be closed now.
  bool tick_to_close(Usage usage);
  // Returns true if the disks are to be flushed now, because kTicksToCommit ticks in a row have
  // seen uncommitted changes. That bounds the age of a change on a disk that is never idle.
  bool tick_to_commit(Usage usage);

  // Schedules another attempt, unless there have been kMaxMarkCleanFailures since the last change.
  void on_mark_clean_failed();

 private:
  enum class Claim : uint8_t { kOnDemand, kPinned, kWithdrawn };
  enum class Cleaning : uint8_t { kPending, kFinished };

  void restart_cleaning(uint64_t change_count);

  const bool has_temporary_overlay_;
  std::atomic<bool> is_open_ = false;

  // Guards the next three fields. No other lock is taken while it is held.
  mutable std::mutex claim_mutex_;
  Claim claim_ = Claim::kOnDemand;
  unsigned pins_ = 0;              // This is nonzero exactly when the claim is kPinned.
  bool is_export_served_ = false;  // This is what the last reload found.

  // The caller's serialisation guards the remaining fields.
  bool is_always_current_ = false;
  std::set<std::string> users_;  // The sources that have leased the image since it was opened.
  unsigned unused_ticks_ = 0;
  Cleaning cleaning_ = Cleaning::kPending;
  uint64_t changes_seen_ = 0;
  unsigned idle_ticks_ = 0;
  unsigned uncommitted_ticks_ = 0;
  unsigned mark_clean_failures_ = 0;
};

}  // namespace diskport
