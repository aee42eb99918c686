#include "formats/block/zeroing.h"

#include <map>

#include "io/base/error.h"

namespace diskport {
namespace {

// Writing this many zeros is no slower than any other way to get them.
constexpr uint64_t kFewZeros = 64 * kKiB;
constexpr uint64_t kMaxTrialLength = 4 * kMiB;

// What to do about a piece of the range. With neither flag set, it is right as it is.
struct Step {
  GuestOffset end() const { return offset + length; }

  GuestOffset offset;
  uint64_t length = 0;
  Extent extent;
  uint64_t unit = 0;    // as LayerWriter::zero_unit() has it
  bool stores = false;  // The file gets zeros, or for a trim a discard.
  bool marks = false;   // The metadata says that it reads as zeros.
};

// Chooses the piece: whole units of one extent, or else what lies before the next unit. `marks`
// tells which. The partial last unit of a disk counts as a whole one.
Task<Step> delimit_step(const BackingChain& chain, GuestOffset offset, GuestOffset end,
                        ZeroMode mode) {
  Step step;
  step.offset = offset;
  step.extent = co_await chain.top().map(offset, end - offset);
  step.length = step.extent.length;
  step.unit = chain.top().writer()->zero_unit(step.extent, mode);
  if (step.unit == 0) co_return step;
  const GuestOffset whole_end = end.value() == chain.size() ? end : end.aligned_down(step.unit);
  step.marks = offset.within(step.unit) == 0 && offset < whole_end;
  step.length = step.marks ? std::min(align_up(step.length, step.unit), whole_end - offset)
                           : std::min(step.length, step.unit - offset.within(step.unit));
  co_return step;
}

Task<Step> plan_trim(const BackingChain& chain, Step step) {
  const Extent& extent = step.extent;
  if (extent.kind == Extent::kZero) step.marks &= extent.has_storage;
  if (extent.kind == Extent::kUnallocated && step.marks) {
    const bool is_zero = co_await chain.reads_as_zeros(step.offset, step.length);
    step.marks = !is_zero;
  }
  step.stores = !step.marks && extent.is_overwritable() && extent.is_plain_data();
  co_return step;
}

// Part of an unallocated unit needs no storage if all of that unit reads as zeros.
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

// A hole in the file is zeros already, and zeroing it with its storage kept would fill it.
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
  if (mode == ZeroMode::kAllocate) co_return step;

  // Other programs read a data file without the image, so no old bytes may stay in it.
  const bool clears_data_file = traits.has_data_file && !traits.is_encrypted;
  if (extent.kind == Extent::kZero && !traits.maps_every_cluster) {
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
  const bool may_have_storage = step.extent.is_overwritable() || chain.top().traits().has_data_file;
  const bool allocates =
      mode == ZeroMode::kAllocate || (mode == ZeroMode::kKeep && may_have_storage);
  return allocates ? AllocationMode::kAllocated : AllocationMode::kSparse;
}

Task<> carry_out(const BackingChain& chain, Step step, ZeroMode mode) {
  if (step.stores && mode == ZeroMode::kTrim) {
    const Extent stored = step.extent.part(0, step.length);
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

// Where it allocates, a trial is whole clusters. Part of one is put together in memory and written,
// which would tell nothing about the file.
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
    // A trim passes over what would take a new table, so that it can free space on a full disk.
    if (failure && (mode != ZeroMode::kTrim || !is_out_of_space(failure))) {
      std::rethrow_exception(failure);
    }
    offset = step.end();
  }
}

Task<FastZeroTrial> plan_fast_zero(const BackingChain& chain, GuestOffset offset, uint64_t length,
                                   ZeroMode mode) {
  // For each provision: how much is to be stored with it, and the longest piece of that.
  std::map<AllocationMode, std::pair<uint64_t, FastZeroTrial>> work;
  for (const GuestOffset end = offset + length; offset < end;) {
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
