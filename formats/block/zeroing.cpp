#include "formats/block/zeroing.h"

#include <map>

#include "io/async/scheduler.h"
#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// Writing this many zeros is no slower than any other way to get them.
constexpr uint64_t kFewZeros = 64 * kKiB;
constexpr uint64_t kMaxTrialLength = 4 * kMiB;
// Planning in cached tables never suspends, so it lets other tasks run after this many steps.
constexpr uint64_t kStepsPerTurn = 1024;

// A request is carried out in steps, each of which treats its range in one way. If neither flag is
// set, the range needs no change.
struct Step {
  GuestOffset end() const { return offset + length; }

  GuestOffset offset;
  uint64_t length = 0;
  Extent extent;        // The top layer's extent where the step was planned.
  uint64_t unit = 0;    // LayerWriter::zero_unit() for that extent.
  bool stores = false;  // Store zeros in the file or, for a trim, discard the bytes.
  bool marks = false;   // Record in the metadata that the range reads as zeros.
};

// Chooses the range of the next step. Metadata can zero only whole units, so the range is either
// whole units of one extent, with `marks` set, or stays within one unit. If the layer cannot mark
// this extent at all, the range is the whole extent.
Task<Step> delimit_step(const BackingChain& chain, GuestOffset offset, GuestOffset end,
                        ZeroMode mode) {
  Step step;
  step.offset = offset;
  step.extent = co_await chain.top().map(offset, end - offset);
  step.length = step.extent.length;
  step.unit = chain.top().writer()->zero_unit(step.extent, mode);
  if (step.unit == 0) co_return step;
  // The partial last unit of a disk counts as a whole one, since no byte of the disk follows it.
  const GuestOffset whole_end = end.value() == chain.size() ? end : end.aligned_down(step.unit);
  step.marks = offset.within(step.unit) == 0 && offset < whole_end;
  // An extent may end inside a unit, as where the file ends. The request covers the rest of that
  // unit too, so the length is rounded up.
  step.length = step.marks ? std::min(align_up(step.length, step.unit), whole_end - offset)
                           : std::min(step.length, step.unit - offset.within(step.unit));
  co_return step;
}

// A trim may leave bytes as they are, so it never allocates a cluster for data or writes zeros.
Task<Step> plan_trim(const BackingChain& chain, Step step) {
  const Extent& extent = step.extent;
  // Marking zeros again is useful only if it frees their storage.
  if (extent.kind == Extent::kZero) step.marks &= extent.has_storage;
  // Marking an unallocated range is useful only if it hides data in a backing layer.
  if (extent.kind == Extent::kUnallocated && step.marks) {
    const bool is_zero = co_await chain.reads_as_zeros(step.offset, step.length);
    step.marks = !is_zero;
  }
  // What cannot be marked is discarded in the file, unless a snapshot shares it or it is encrypted.
  // A hole would decrypt to noise.
  step.stores = !step.marks && extent.is_overwritable() && extent.is_plain_data();
  co_return step;
}

// Plans a step that covers only some of an unallocated unit. If the whole unit reads as zeros
// already, the step grows to mark all of it, which takes no storage. Growing is safe because the
// caller holds whole clusters.
Task<Step> plan_partial_unit(const BackingChain& chain, Step step) {
  const GuestOffset start = step.offset.aligned_down(step.unit);
  const uint64_t length = std::min(step.unit, chain.size() - start.value());
  step.marks = co_await chain.reads_as_zeros(start, length);
  step.stores = !step.marks;
  if (step.marks) {
    step.offset = start;
    step.length = length;
  }
  co_return step;
}

// Plans a step of ZeroMode::kKeep on data. A hole in the file is skipped: it is zeros already, and
// zeroing it would allocate storage that the range does not have now.
Task<Step> plan_around_hole(Step step) {
  const FileExtent stored = co_await step.extent.file->extent_at(step.extent.host, step.length);
  step.length = stored.length;
  step.stores = !stored.is_hole;
  co_return step;
}

Task<Step> next_step(const BackingChain& chain, GuestOffset offset, GuestOffset end,
                     ZeroMode mode) {
  Step step = co_await delimit_step(chain, offset, end, mode);
  if (mode == ZeroMode::kTrim) co_return co_await plan_trim(chain, step);
  const Extent& extent = step.extent;
  const Layer::Traits traits = chain.top().traits();
  step.stores = true;
  // Only storing allocates space, so this mode stores even what it can also mark.
  if (mode == ZeroMode::kAllocate) co_return step;

  // Other programs may read a data file without the image, so no old bytes may stay in it.
  const bool clears_data_file = traits.has_data_file && !traits.is_encrypted;
  if (extent.kind == Extent::kZero && !traits.maps_every_cluster) {
    // The range is marked already. It is marked again only after storing, or to free its storage.
    step.stores = extent.has_storage && clears_data_file;
    step.marks &= extent.has_storage && (step.stores || frees_storage(mode));
  } else if (step.marks) {
    step.stores = extent.kind == Extent::kData && clears_data_file;
  } else if (extent.kind == Extent::kUnallocated && step.unit != 0) {
    step = co_await plan_partial_unit(chain, step);
  } else if (mode == ZeroMode::kKeep && extent.is_overwritable() && extent.is_plain_data()) {
    step = co_await plan_around_hole(step);
  }
  co_return step;
}

AllocationMode allocation_for(const BackingChain& chain, const Step& step, ZeroMode mode) {
  // In a data file, even a range that the image does not map may have storage to keep.
  const bool may_have_storage = step.extent.is_overwritable() || chain.top().traits().has_data_file;
  const bool allocates =
      mode == ZeroMode::kAllocate || (mode == ZeroMode::kKeep && may_have_storage);
  return allocates ? AllocationMode::kAllocated : AllocationMode::kSparse;
}

// Storing comes before marking. It maps the range as data, so it would undo an earlier mark.
Task<> carry_out(const BackingChain& chain, Step step, ZeroMode mode) {
  DISKPORT_ASSERT(!step.marks || (step.unit != 0 && step.offset.within(step.unit) == 0));
  if (step.stores && mode == ZeroMode::kTrim) {
    const Extent stored = step.extent.subrange(0, step.length);
    DISKPORT_ASSERT(stored.is_overwritable() && stored.is_plain_data());
    chain.top().writer()->check_overwrite(stored);
    co_await stored.file->discard(stored.host, stored.length);
  } else if (step.stores) {
    const Content zeros{.length = step.length,
                        .allocation_mode = allocation_for(chain, step, mode)};
    co_await store(chain, step.offset, zeros);
  }
  for (uint64_t done = 0; step.marks && done < step.length;) {
    done += co_await allocator_of(chain).mark_zeros(step.offset + done, step.length - done, mode);
  }
}

// Whether storing the step has to copy the rest of a unit, or to cover data with clusters of zeros.
Task<bool> is_slow_to_store(const BackingChain& chain, Step step) {
  if (step.extent.is_overwritable()) co_return false;
  if (step.unit == 0) {
    const bool is_zero = co_await chain.reads_as_zeros(step.offset, step.length);
    if (!is_zero) co_return true;
  }
  const uint64_t unit = step.unit != 0 ? step.unit : chain.top().writer()->cluster_size();
  const bool is_zero_before =
      co_await chain.reads_as_zeros(step.offset.aligned_down(unit), step.offset.within(unit));
  const bool is_zero_after =
      co_await chain.reads_as_zeros(step.end(), step.end().aligned_up(unit) - step.end());
  co_return !is_zero_before || !is_zero_after;
}

// Returns the trial that a step offers, which may be empty. A trial that allocates must be whole
// clusters: a partial cluster is assembled in memory and written, which would not test the file.
FastZeroTrial trial_within(const BackingChain& chain, const Step& step,
                           AllocationMode allocation_mode) {
  const uint64_t unit = step.extent.is_overwritable() ? 1 : chain.top().writer()->cluster_size();
  const GuestOffset start = step.offset.aligned_up(unit);
  const GuestOffset end = std::max(start, step.end().aligned_down(unit));
  return {start, std::min(end - start, std::max(unit, kMaxTrialLength)), allocation_mode};
}

[[noreturn]] void refuse_as_slow(const BackingChain& chain) {
  fail_as<SlowZeroing>("{}: zeroing this range is no faster than writing it", chain.top().name());
}

}  // namespace

Task<> zero_range(const BackingChain& chain, GuestOffset offset, uint64_t length, ZeroMode mode) {
  for (const GuestOffset end = offset + length; offset < end;) {
    const Step step = co_await next_step(chain, offset, end, mode);
    const std::exception_ptr failure = co_await failure_of(carry_out(chain, step, mode));
    // A trim skips a step that lacks space, as for a new table, so that its later steps can still
    // free space on a full file system.
    if (failure && (mode != ZeroMode::kTrim || !is_out_of_space(failure))) {
      std::rethrow_exception(failure);
    }
    offset = step.end();
  }
}

Task<FastZeroTrial> plan_fast_zero(const BackingChain& chain, GuestOffset offset, uint64_t length,
                                   ZeroMode mode) {
  // For each allocation mode, this holds how many zeros are to be stored and the longest trial. The
  // whole range is planned before anything is tried, because a refusal must change nothing.
  std::map<AllocationMode, std::pair<uint64_t, FastZeroTrial>> work;
  uint64_t steps = 0;
  for (const GuestOffset end = offset + length; offset < end;) {
    if (++steps % kStepsPerTurn == 0) co_await Yield();
    const Step step = co_await next_step(chain, offset, end, mode);
    offset = step.end();
    if (!step.stores) continue;
    const bool is_slow = co_await is_slow_to_store(chain, step);
    if (is_slow || chain.top().traits().is_encrypted) refuse_as_slow(chain);
    const AllocationMode allocation_mode = allocation_for(chain, step, mode);
    auto& [total, longest] = work[allocation_mode];
    total += step.length;
    const FastZeroTrial trial = trial_within(chain, step, allocation_mode);
    if (trial.length > longest.length) longest = trial;
  }
  // Storage that can zero a range and keep it allocated can punch holes too, but not vice versa.
  // So one trial of the harder mode answers for both.
  const AllocationMode hardest = work[AllocationMode::kAllocated].first > kFewZeros
                                     ? AllocationMode::kAllocated
                                     : AllocationMode::kSparse;
  if (work[hardest].first <= kFewZeros) co_return FastZeroTrial();
  if (work[hardest].second.length == 0) refuse_as_slow(chain);
  co_return work[hardest].second;
}

Task<> run_trial(const BackingChain& chain, FastZeroTrial trial) {
  const Extent extent = co_await chain.top().map(trial.offset, trial.length);
  const Content zeros{
      .length = extent.length, .allocation_mode = trial.allocation_mode, .must_be_fast = true};
  co_await store_some(chain, trial.offset, zeros);
}

}  // namespace diskport
