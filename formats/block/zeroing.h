// Zeroing and trimming in the top layer of a chain, by the cheapest means that it has.
#pragma once

#include "formats/block/copy_on_write.h"

namespace diskport {

// Except with kTrim, the top layer records the zeros even where the chain shows zeros already,
// because it may be given another backing file later.
// REQUIRES: the range's clusters are held exclusively.
Task<> zero_range(const BackingChain& chain, GuestOffset offset, uint64_t length, ZeroMode mode);

// Only zeroing tells whether a file can be zeroed fast. So a request that must be fast or change
// nothing begins with one piece of its range, which the file either zeroes or leaves alone.
struct FastZeroTrial {
  GuestOffset offset;
  uint64_t length = 0;  // 0 if there is too little to store for that to matter
  AllocationMode allocation_mode = AllocationMode::kSparse;
};

// Fails with SlowZeroing if zero_range() would have to copy or encrypt data.
// REQUIRES: the range's clusters are held.
Task<FastZeroTrial> plan_fast_zero(const BackingChain& chain, GuestOffset offset, uint64_t length,
                                   ZeroMode mode);

// Fails with SlowZeroing, and has then changed nothing, if the file would have to write the zeros.
// REQUIRES: the trial's clusters are held exclusively.
Task<> run_trial(const BackingChain& chain, FastZeroTrial trial);

}  // namespace diskport
