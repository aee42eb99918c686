// Zeroing and trimming in the top image of a chain, by the cheapest means that it has.
// The caller holds the range's clusters exclusively.
#pragma once

#include "formats/copy_on_write.h"

namespace diskport {

Task<> store_zeros(const Chain& chain, GuestOffset offset, Content zeros);

// Frees what can be freed without copying. Each byte then reads as zero or as before.
Task<> discard(const Chain& chain, GuestOffset offset, uint64_t length);

// Whether store_zeros() can do without copying. A shared lock suffices for this one.
Task<bool> can_zero_fast(const Chain& chain, GuestOffset offset, uint64_t length,
                         Provision provision);

}  // namespace diskport
