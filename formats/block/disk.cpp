#include "formats/block/disk.h"

#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {
namespace {

// Zeroing and trimming go in steps, so that they neither lock nor dirty much at a time.
constexpr uint64_t kChangeStep = 64 * kMiB;
// A hint is honoured this far, or it could push everything else out of the page cache.
constexpr uint64_t kMaxPrefetch = 64 * kMiB;

}  // namespace

Task<> Disk::holding(GuestOffset offset, uint64_t length, RangeLock::Mode mode, Task<> work) {
  const uint64_t cluster = writer_->cluster_size();
  RangeLock::Claim claim(clusters_, align_down(offset.value(), cluster),
                         align_up(offset.value() + length, cluster), mode);
  co_await claim.granted();
  co_await work;
}

Task<> Disk::reading(GuestOffset offset, uint64_t length, Task<> work) {
  if (!is_writable()) return work;
  return holding(offset, length, RangeLock::kShared, std::move(work));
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
  co_await reading(offset, length,
                   assign(entries, block_status(chain_, offset, length, max_entries)));
  co_return entries;
}

Task<> Disk::prefetch(GuestOffset offset, uint64_t length) {
  length = std::min(length, kMaxPrefetch);
  return reading(offset, length, chain_.prefetch(offset, length));
}

Task<> Disk::begin_change(GuestOffset offset, uint64_t length) {
  ++change_count_;
  std::exception_ptr refusal;
  try {
    writer_->begin_change(offset, length);
  } catch (const Error&) {
    refusal = std::current_exception();
  }
  if (writer_->wants_commit()) co_await flush();
  if (refusal) std::rethrow_exception(refusal);
}

// Runs `attempt`, and again for as long as it lacks space that a commit then frees.
template <typename Attempt>
Task<> Disk::change(Attempt attempt) {
  for (;;) {
    const uint64_t releases = writer_->release_count();
    const std::exception_ptr failure = co_await failure_of(attempt());
    if (!failure) co_return;
    if (!is_out_of_space(failure)) {
      // If the attempt came upon damage, the image records that before the client hears of it.
      co_await failure_of(begin_change(GuestOffset(0), 0));
      std::rethrow_exception(failure);
    }
    co_await flush();
    if (writer_->release_count() == releases) std::rethrow_exception(failure);
  }
}

Task<> Disk::write(GuestOffset offset, ConstBytes data) {
  return change([=, this] { return write_once(offset, data); });
}

Task<> Disk::write_once(GuestOffset offset, ConstBytes data) {
  co_await begin_change(offset, data.size());
  const Content content = Content::of(data);
  uint64_t done = 0;
  if (is_aligned(offset.value() | data.size(), writer_->write_unit())) {
    co_await holding(offset, data.size(), RangeLock::kShared,
                     assign(done, overwrite(chain_, offset, content)));
  }
  if (done == data.size()) co_return;
  co_await holding(offset + done, data.size() - done, RangeLock::kExclusive,
                   store(chain_, offset + done, content.after(done)));
}

Task<> Disk::zero_in_steps(GuestOffset offset, uint64_t length, ZeroMode mode) {
  for (const GuestOffset end = offset + length; offset < end;) {
    const uint64_t step = std::min(end - offset, kChangeStep - offset.within(kChangeStep));
    co_await begin_change(offset, step);
    co_await change([&] {
      return holding(offset, step, RangeLock::kExclusive, zero_range(chain_, offset, step, mode));
    });
    offset += step;
    if (offset < end) co_await Yield();
  }
}

Task<> Disk::zero(GuestOffset offset, uint64_t length, ZeroMode mode) {
  const std::exception_ptr failure = co_await failure_of(zero_in_steps(offset, length, mode));
  if (!failure) co_return;
  if (mode != ZeroMode::kUnmap || !is_out_of_space(failure)) std::rethrow_exception(failure);
  // The rest of the range may hold the space for the table that its start needs.
  co_await zero_in_steps(offset, length, ZeroMode::kTrim);
  co_await zero_in_steps(offset, length, mode);
}

// Only SlowZeroing is the trial's to report. The zeroing that follows meets any other failure
// again.
Task<> Disk::try_fast_zero(FastZeroTrial trial) {
  co_await begin_change(trial.offset, 0);  // a refused trial must not show in the bitmaps
  try {
    co_await holding(trial.offset, trial.length, RangeLock::kExclusive, run_trial(chain_, trial));
  } catch (const SlowZeroing&) {
    throw;
  } catch (const Error& error) {
    log::debug("{}", error.what());
  }
  co_await begin_change(trial.offset, trial.length);
}

Task<> Disk::zero_fast(GuestOffset offset, uint64_t length, ZeroMode mode) {
  FastZeroTrial trial;
  co_await reading(offset, length, assign(trial, plan_fast_zero(chain_, offset, length, mode)));
  if (trial.length != 0) co_await try_fast_zero(trial);
  co_await zero(offset, length, mode);
}

Task<> Disk::flush() {
  if (!is_writable()) co_return;
  // Any commit that begins from now on covers this call.
  const uint64_t begun_before_call = commits_begun_;
  const auto guard = co_await commit_mutex_.lock();
  if (last_good_commit_ > begun_before_call) co_return;
  const uint64_t number = ++commits_begun_;
  co_await writer_->commit();
  last_good_commit_ = number;
}

Task<> Disk::mark_clean() {
  if (!is_writable() || !writer_->needs_mark_clean()) co_return;
  co_await flush();  // the slow part, while allocating writes can still get in
  RangeLock::Claim everything(clusters_, 0, size() + writer_->cluster_size(), RangeLock::kShared);
  co_await everything.granted();
  const auto guard = co_await commit_mutex_.lock();
  co_await writer_->mark_clean();
}

Task<> Disk::close() {
  if (!is_writable()) co_return;
  const auto guard = co_await commit_mutex_.lock();
  co_await writer_->close();
}

}  // namespace diskport
