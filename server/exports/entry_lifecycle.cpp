#include "server/exports/entry_lifecycle.h"

#include "io/base/assert.h"

namespace diskport {

EntryLifecycle::State EntryLifecycle::state(Usage usage) const {
  if (!is_open_) return State::kClosed;
  if (usage.is_leased) return State::kInUse;
  const std::lock_guard lock(claim_mutex_);
  if (claim_ == Claim::kWithdrawn) return State::kRemoved;
  if (has_temporary_overlay_ && usage.change_count != 0) return State::kHoldsWrites;
  return claim_ == Claim::kPinned ? State::kStandby : State::kUnused;
}

void EntryLifecycle::on_opened(bool is_always_current) {
  DISKPORT_ASSERT(!is_open_);
  is_always_current_ = is_always_current;
  // The new disks count their changes from 0, so the old count would mean nothing.
  restart_cleaning(0);
  is_open_ = true;
}

void EntryLifecycle::on_leased(const std::string& source) {
  DISKPORT_ASSERT(is_open_);
  users_.insert(source);
  unused_ticks_ = 0;
  // The export came back before its last client had left. The new client shares the old overlay,
  // which therefore has to be kept.
  const std::lock_guard lock(claim_mutex_);
  if (claim_ == Claim::kWithdrawn && is_export_served_) claim_ = Claim::kOnDemand;
}

void EntryLifecycle::on_closed() {
  DISKPORT_ASSERT(is_open_);
  is_open_ = false;
  users_.clear();
  // The export that was removed has no bearing on whoever opens the entry next.
  const std::lock_guard lock(claim_mutex_);
  if (claim_ == Claim::kWithdrawn) claim_ = Claim::kOnDemand;
}

void EntryLifecycle::on_pinned() {
  const std::lock_guard lock(claim_mutex_);
  ++pins_;
  claim_ = Claim::kPinned;
}

void EntryLifecycle::on_unpinned() {
  const std::lock_guard lock(claim_mutex_);
  DISKPORT_ASSERT(claim_ == Claim::kPinned && pins_ != 0);
  if (--pins_ == 0) claim_ = Claim::kWithdrawn;
}

void EntryLifecycle::on_export_served() {
  const std::lock_guard lock(claim_mutex_);
  is_export_served_ = true;
}

void EntryLifecycle::on_export_removed() {
  const std::lock_guard lock(claim_mutex_);
  is_export_served_ = false;
  if (claim_ == Claim::kOnDemand) claim_ = Claim::kWithdrawn;
}

bool EntryLifecycle::is_dispensable(Usage usage) const {
  const State now = state(usage);
  return now == State::kStandby || now == State::kUnused || now == State::kRemoved;
}

bool EntryLifecycle::may_reuse(ReuseReason reason, const std::string& source, bool has_mode,
                               Usage usage) const {
  if (!is_open_) return false;
  if (reason == ReuseReason::kSameMode) return has_mode;
  return users_.contains(source) && !is_dispensable(usage);
}

EntryLifecycle::Freshness EntryLifecycle::freshness(Usage usage) const {
  switch (state(usage)) {
    case State::kClosed:
    case State::kInUse:
    case State::kHoldsWrites: return Freshness::kCurrent;
    case State::kRemoved:
      // A new export must not show what was written to the overlay of one that was removed.
      if (has_temporary_overlay_) return Freshness::kOutdated;
      break;
    case State::kStandby:
    case State::kUnused: break;
  }
  // A file that no client is using may have been rewritten, for example by a backup that was still
  // running.
  return is_always_current_ ? Freshness::kCurrent : Freshness::kDependsOnFile;
}

bool EntryLifecycle::may_evict(bool is_for_same_file, Usage usage) const {
  const State now = state(usage);
  if (now == State::kStandby) return is_for_same_file;
  return now == State::kUnused || now == State::kRemoved;
}

void EntryLifecycle::restart_cleaning(uint64_t change_count) {
  changes_seen_ = change_count;
  cleaning_ = Cleaning::kPending;
  idle_ticks_ = 0;
  mark_clean_failures_ = 0;
}

bool EntryLifecycle::tick_to_mark_clean(uint64_t change_count) {
  if (change_count != changes_seen_) restart_cleaning(change_count);
  if (cleaning_ == Cleaning::kFinished) return false;
  if (++idle_ticks_ < kTicksToMarkClean) return false;
  cleaning_ = Cleaning::kFinished;
  return true;
}

void EntryLifecycle::on_mark_clean_failed() {
  if (++mark_clean_failures_ >= kMaxMarkCleanFailures) return;
  cleaning_ = Cleaning::kPending;
  idle_ticks_ = 0;
}

bool EntryLifecycle::tick_to_close(Usage usage) {
  const State now = state(usage);
  unused_ticks_ = now == State::kUnused ? unused_ticks_ + 1 : 0;
  return now == State::kRemoved || unused_ticks_ >= kTicksToClose;
}

bool EntryLifecycle::tick_to_commit(Usage usage) {
  uncommitted_ticks_ =
      usage.has_uncommitted_changes ? (uncommitted_ticks_ % kTicksToCommit) + 1 : 0;
  return uncommitted_ticks_ == kTicksToCommit;
}

}  // namespace diskport
