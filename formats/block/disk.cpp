#include "formats/block/disk.h"

#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {
namespace {

// Zeroing and trimming go in steps, so that they neither lock much of the disk nor change much
// metadata at a time. No cluster is larger, so aligned steps never split one.
constexpr uint64_t kChangeStep = 64 * kMiB;
// Block status goes in steps too, so that other requests get their turn, and ends after a length
// that bounds its time. The client asks again for the rest.
constexpr uint64_t kStatusStep = 4 * kGiB;
constexpr uint64_t kMaxStatusLength = 256 * kStatusStep;
// A prefetch is cut to this length, or it could push everything else out of the page cache.
constexpr uint64_t kMaxPrefetch = 64 * kMiB;

// A request passes the gate by holding its lane shared. Flushes have a lane of their own, so that
// holding the changes never waits for a sync.
constexpr uint64_t kChangeLane = 0;
constexpr uint64_t kFlushLane = 1;

RangeLock::Claim pass_for(RangeLock& gate, uint64_t lane) {
  return {gate, lane, lane + 1, RangeLock::kShared};
}

}  // namespace

Disk::Disk(BackingChain chain, Holding holding)
    : chain_(std::move(chain)),
      writer_(chain_.top().writer()),
      size_(chain_.size()),
      cluster_size_(writer_ != nullptr ? writer_->cluster_size() : 1),
      name_(chain_.top().name()),
      is_writable_(writer_ != nullptr),
      locks_reads_(is_writable_ || holding == Holding::kAlways) {}

bool Disk::may_change(GuestOffset offset, uint64_t length) const {
  return is_writable() && length != 0 && fits(offset.value(), length, size());
}

// Runs `work` while holding every cluster that the range touches. A task does not start until it is
// awaited, so the caller can create it before the clusters are held.
Task<> Disk::holding(GuestOffset offset, uint64_t length, RangeLock::Mode mode, Task<> work) {
  const uint64_t unit = cluster_size_;
  RangeLock::Claim claim(clusters_, align_down(offset.value(), unit),
                         align_up(offset.value() + length, unit), mode);
  co_await claim.granted();
  if (failure_) std::rethrow_exception(failure_);
  co_await work;
}

Task<> Disk::reading(GuestOffset offset, uint64_t length, Task<> work) {
  if (!locks_reads_) return work;
  return holding(offset, length, RangeLock::kShared, std::move(work));
}

Task<> Disk::remapping(GuestOffset offset, uint64_t length, Task<> work) {
  return holding(offset, length, RangeLock::kExclusive, commits_.track(std::move(work)));
}

Task<> Disk::read(GuestOffset offset, Bytes into) {
  return reading(offset, into.size(), chain_.read(offset, into));
}

Task<> Disk::gather(GuestOffset offset, uint64_t length, ReadResult& result) {
  return reading(offset, length, result.gather(chain_, offset, length));
}

Task<std::vector<BlockStatus>> Disk::status(GuestOffset offset, uint64_t length,
                                            size_t max_entries) {
  std::vector<BlockStatus> entries;
  for (const GuestOffset end = offset + std::min(length, kMaxStatusLength); offset < end;) {
    const uint64_t step = std::min(end - offset, kStatusStep);
    uint64_t described = 0;
    co_await reading(
        offset, step,
        assign(described, append_block_status(chain_, offset, step, max_entries, entries)));
    if (described < step) break;
    offset += step;
    if (offset < end) co_await Yield();
  }
  co_return entries;
}

Task<> Disk::prefetch(GuestOffset offset, uint64_t length) {
  length = std::min(length, kMaxPrefetch);
  return reading(offset, length, chain_.prefetch(offset, length));
}

// Tells the writer about a change, and commits if the writer asks for that. Callers do this before
// they claim clusters, so that other requests do not wait for the commit.
Task<> Disk::begin_change(GuestOffset offset, uint64_t length) {
  ++change_count_;
  std::exception_ptr refusal;
  try {
    writer_->begin_change(offset, length);
  } catch (const Error&) {
    refusal = std::current_exception();
  }
  // A refusal is held back until after the commit, which records the damage in the image.
  if (writer_->wants_commit()) {
    commits_.require_new_commit();
    co_await commit();
  }
  if (refusal) std::rethrow_exception(refusal);
}

// Runs `attempt`. Unmapped clusters become free only at a commit, so if the attempt runs out of
// space, this commits and tries again for as long as that frees any. Once it has returned, the
// change outlives the process.
template <typename Attempt>
Task<> Disk::change(GuestOffset offset, uint64_t length, Attempt attempt) {
  RangeLock::Claim pass = pass_for(gate_, kChangeLane);
  co_await pass.granted();
  if (failure_) std::rethrow_exception(failure_);
  if (views_.any()) co_await views_.preserve(offset, length);
  for (;;) {
    // The count is read first, so that another task's commit during the attempt counts too.
    const uint64_t releases = writer_->release_count();
    const std::exception_ptr failure = co_await failure_of(attempt());
    if (!follower_.expired()) co_await tell_follower(offset, length);
    if (!failure) break;
    if (!is_out_of_space(failure)) {
      // If the attempt found damage, this records it in the image before the client gets the error.
      co_await failure_of(begin_change(GuestOffset(0), 0));
      std::rethrow_exception(failure);
    }
    co_await commit();
    if (writer_->release_count() != releases) continue;
    const bool has_made_room = co_await views_.make_room();
    if (!has_made_room) std::rethrow_exception(failure);
  }
  // Even an overwrite may depend on an entry that another request has only just made.
  if (writer_->has_changes_at_risk()) co_await commit();
}

Task<> Disk::tell_follower(GuestOffset offset, uint64_t length) const {
  const std::shared_ptr<ChangeFollower> follower = follower_.lock();
  if (follower) co_await follower->follow(offset, length);
}

// Runs work that takes storage and leaves the disk's content as it is.
Task<> Disk::store_aside(GuestOffset offset, uint64_t length, Task<> work) {
  RangeLock::Claim pass = pass_for(gate_, kChangeLane);
  co_await pass.granted();
  if (failure_) std::rethrow_exception(failure_);
  co_await begin_change(offset, 0);
  co_await remapping(offset, length, std::move(work));
}

Task<> Disk::backfill(GuestOffset offset, Content content) {
  DISKPORT_ASSERT(may_change(offset, content.length));
  return store_aside(offset, content.length, backfill_held(offset, content));
}

Task<> Disk::backfill_held(GuestOffset offset, Content content) {
  while (content.length != 0) {
    const Extent extent = co_await chain_.top().map(offset, content.length);
    if (extent.kind == Extent::kUnallocated && content.data != nullptr) {
      co_await store(chain_, offset, content.first(extent.length));
    } else if (extent.kind == Extent::kUnallocated) {
      co_await zero_range(chain_, offset, extent.length, ZeroMode::kUnmap);
    }
    offset += extent.length;
    content = content.after(extent.length);
  }
}

Task<HostRange> Disk::store_unlinked(GuestOffset offset, ConstBytes clusters) {
  HostRange place;
  co_await store_aside(offset, clusters.size(),
                       assign(place, writer_->store_unlinked(offset, clusters)));
  co_return place;
}

Task<> Disk::write(GuestOffset offset, ConstBytes data) {
  DISKPORT_ASSERT(may_change(offset, data.size()));
  return change(offset, data.size(), [=, this] { return write_once(offset, data); });
}

Task<> Disk::write_once(GuestOffset offset, ConstBytes data) {
  co_await begin_change(offset, data.size());
  const Content content = Content::of(data);
  uint64_t done = 0;
  // Most writes only overwrite, so a shared claim is tried first. A write of a partial unit skips
  // this: it rewrites the rest of the unit, and could undo another request's write there.
  if (is_aligned(offset.value() | data.size(), writer_->write_unit())) {
    co_await holding(offset, data.size(), RangeLock::kShared,
                     commits_.track_overwrite(assign(done, overwrite(chain_, offset, content))));
  }
  if (done == data.size()) co_return;
  // The shared claim has been released, since two requests that each held one and waited for an
  // exclusive one would deadlock. Others may have remapped the range since, so store() maps it
  // again.
  co_await remapping(offset + done, data.size() - done,
                     store(chain_, offset + done, content.after(done)));
}

Task<> Disk::write_compressed(std::span<const CompressedCluster> clusters) {
  const GuestOffset offset = clusters.front().offset;
  const uint64_t length = clusters.back().offset + cluster_size_ - offset;
  return change(offset, length,
                [=, this] { return write_compressed_once(offset, length, clusters); });
}

Task<> Disk::write_compressed_once(GuestOffset offset, uint64_t length,
                                   std::span<const CompressedCluster> clusters) {
  co_await begin_change(offset, length);
  co_await remapping(offset, length, writer_->compressor()->store(clusters));
}

Task<> Disk::zero_once(GuestOffset offset, uint64_t length, ZeroMode mode) {
  co_await begin_change(offset, length);
  co_await remapping(offset, length, zero_range(chain_, offset, length, mode));
}

Task<> Disk::zero_in_steps(GuestOffset offset, uint64_t length, ZeroMode mode) {
  for (const GuestOffset end = offset + length; offset < end;) {
    const uint64_t step = std::min(end - offset, kChangeStep - offset.within(kChangeStep));
    co_await change(offset, step, [&] { return zero_once(offset, step, mode); });
    offset += step;
    // A step that changes only cached metadata never suspends, and would starve the loop's other
    // tasks.
    if (offset < end) co_await Yield();
  }
}

Task<> Disk::zero(GuestOffset offset, uint64_t length, ZeroMode mode) {
  DISKPORT_ASSERT(may_change(offset, length));
  const std::exception_ptr failure = co_await failure_of(zero_in_steps(offset, length, mode));
  if (!failure) co_return;
  if (mode != ZeroMode::kUnmap || !is_out_of_space(failure)) std::rethrow_exception(failure);
  // The start of the range may need a new table, for which only freeing the rest makes room. A trim
  // skips what it has no space for, so it goes first and the zeroing is then repeated.
  co_await zero_in_steps(offset, length, ZeroMode::kTrim);
  co_await zero_in_steps(offset, length, mode);
}

// Throws SlowZeroing if the trial is refused. Other errors of the trial are only logged: the
// zeroing that follows covers the same range, and either recovers from them or reports them.
Task<> Disk::try_fast_zero(FastZeroTrial trial) {
  co_await views_.preserve(trial.offset, trial.length);
  writer_->begin_trial(trial.offset, trial.length);
  // The length is 0 because a refused trial changes nothing, and must not show in the bitmaps.
  co_await begin_change(trial.offset, 0);
  try {
    co_await remapping(trial.offset, trial.length, run_trial(chain_, trial));
  } catch (const SlowZeroing&) {
    throw;
  } catch (const Error& error) {
    log::debug("{}", error.what());
  }
  // The range is recorded now, because the zeroing that follows may fail before it gets there.
  co_await tell_follower(trial.offset, trial.length);
  co_await begin_change(trial.offset, trial.length);
}

Task<> Disk::require_fast_zero(GuestOffset offset, uint64_t length, ZeroMode mode) {
  DISKPORT_ASSERT(may_change(offset, length));
  RangeLock::Claim pass = pass_for(gate_, kChangeLane);
  co_await pass.granted();
  FastZeroTrial trial;
  co_await reading(offset, length, assign(trial, plan_fast_zero(chain_, offset, length, mode)));
  if (trial.length != 0) co_await try_fast_zero(trial);
}

Task<> Disk::flush() {
  if (!is_writable()) co_return;
  RangeLock::Claim pass = pass_for(gate_, kFlushLane);
  co_await pass.granted();
  if (failure_) std::rethrow_exception(failure_);
  co_await commit();
}

void Disk::require_undamaged() const {
  if (writer_->has_found_damage())
    fail_as<Damage>("{}: its metadata is corrupt; {}", name_, Remedy::kRepair);
}

Task<> Disk::mark_clean() {
  if (!is_writable()) co_return;
  RangeLock::Claim pass = pass_for(gate_, kFlushLane);
  co_await pass.granted();
  if (failure_ || !writer_->needs_mark_clean()) co_return;
  // The slow sync comes first, while no request is kept waiting, and leaves little to do below.
  co_await commit();
  // A shared claim lets reads and overwrites go on. It keeps out remapping, which would change
  // metadata while the image is being marked clean.
  RangeLock::Claim everything(clusters_, 0, UINT64_MAX, RangeLock::kShared);
  co_await everything.granted();
  const auto guard = co_await commits_.pause();
  co_await writer_->mark_clean();
}

Task<> Disk::close() {
  if (!is_writable() || failure_) co_return;
  const auto guard = co_await commits_.pause();
  co_await writer_->close();
}

Task<Disk::Hold> Disk::hold(Requests requests) {
  DISKPORT_ASSERT(locks_reads_);
  const uint64_t last_lane = requests == Requests::kAll ? kFlushLane : kChangeLane;
  Hold held;
  held.gate = std::make_unique<RangeLock::Claim>(gate_, 0, last_lane + 1, RangeLock::kExclusive);
  co_await held.gate->granted();
  if (failure_) std::rethrow_exception(failure_);
  if (requests == Requests::kAll) {
    held.clusters =
        std::make_unique<RangeLock::Claim>(clusters_, 0, UINT64_MAX, RangeLock::kExclusive);
    co_await held.clusters->granted();
  }
  co_return held;
}

Task<> Disk::mark_clean_while_held() { return writer_->mark_clean(); }

void Disk::replace_chain(BackingChain chain) {
  chain_ = std::move(chain);
  writer_ = chain_.top().writer();
  DISKPORT_ASSERT(is_writable_ == (writer_ != nullptr));
  size_ = chain_.size();
  if (is_writable_) cluster_size_ = writer_->cluster_size();
}

void Disk::trade_chains(Disk& other) {
  BackingChain own = std::move(chain_);
  replace_chain(std::move(other.chain_));
  other.replace_chain(std::move(own));
}

// A client may keep a snapshot's disk for long, and that must not keep the image's files open.
void Disk::fail_with(const Error& cause) {
  failure_ = std::make_exception_ptr(cause);
  if (!is_writable_) chain_ = BackingChain({}, 0);
}

}  // namespace diskport
