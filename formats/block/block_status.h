#pragma once

#include <vector>

#include "formats/block/backing_chain.h"

namespace diskport {

struct BlockStatus {
  uint64_t length = 0;
  bool is_hole = false;  // No storage is allocated.
  bool is_zero = false;
  uint32_t depth = 0;  // See ChainExtent::depth.
};

// Appends the status of a range to `entries`, merging neighbours that are alike, until there would
// be more than `max_entries`. Returns how much of the range it has described, which may be less
// than all even if there is room. Lost bytes count as data.
Task<uint64_t> append_block_status(const BackingChain& chain, GuestOffset offset, uint64_t length,
                                   size_t max_entries, std::vector<BlockStatus>& entries);

}  // namespace diskport
