// Zeroes and trims ranges in the top layer of a chain, by the cheapest means that the layer has.
#pragma once

#include "formats/block/copy_on_write.h"

namespace diskport {

// Except with kTrim, the top layer records the zeros even where the chain shows zeros already,
// because it may be given another backing file later.
// REQUIRES: the range's clusters are held exclusively.
Task<> zero_range(const BackingChain& chain, GuestOffset offset, uint64_t length, ZeroMode mode);

// The only way to learn whether a file can be zeroed fast is to try it. So a request that must
// either be fast or change nothing begins with a trial: one range within the request, which the
// file either zeroes fast or leaves unchanged.
struct FastZeroTrial {
  GuestOffset offset;
  uint64_t length = 0;  // 0 if so few zeros have to be stored that no trial is needed
  AllocationMode allocation_mode = AllocationMode::kSparse;
};

// Chooses the trial, and changes nothing. Fails with SlowZeroing if zero_range() would have to copy
// or encrypt data.
// REQUIRES: the range's clusters are held.
Task<FastZeroTrial> plan_fast_zero(const BackingChain& chain, GuestOffset offset, uint64_t length,
                                   ZeroMode mode);

// Fails with SlowZeroing, and has then changed nothing, if the file would have to write the zeros.
// REQUIRES: the trial is not empty, and its clusters are held exclusively.
Task<> run_trial(const BackingChain& chain, FastZeroTrial trial);

}  // namespace diskport
