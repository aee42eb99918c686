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

// Describes a range from its start, in at least 1 and at most `max_entries` entries that differ
// from their neighbours. They may cover less than the range. Lost bytes count as data.
Task<std::vector<BlockStatus>> block_status(const BackingChain& chain, GuestOffset offset,
                                            uint64_t length, size_t max_entries);

}  // namespace diskport
