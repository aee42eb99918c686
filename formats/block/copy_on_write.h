// Putting new content into the top layer of a chain.
#pragma once

#include "formats/block/backing_chain.h"
#include "formats/block/layer_writer.h"
#include "io/base/error.h"

namespace diskport {

// Zeroing had to be fast, but would be no faster than writing. Nothing has been changed.
struct SlowZeroing : ErrorWithCode<ENOTSUP> {
  using ErrorWithCode::ErrorWithCode;
};

// What a range is to hold: given bytes, or zeros.
struct Content {
  static Content of(ConstBytes bytes) { return {.length = bytes.size(), .data = bytes.data()}; }

  Content first(uint64_t count) const {
    Content result = *this;
    result.length = count;
    return result;
  }
  Content after(uint64_t count) const {
    Content result = first(length - count);
    if (data != nullptr) result.data += count;
    return result;
  }

  uint64_t length = 0;
  const uint8_t* data = nullptr;  // null for zeros, to which the rest applies
  AllocationMode allocation_mode = AllocationMode::kSparse;
  bool must_be_fast = false;  // fail with SlowZeroing rather than write the zeros
};

// The most memory that one call of these takes besides the content.
inline constexpr uint64_t kCopyBufferSize = 256 * kKiB;

// REQUIRES: the top layer is writable and has an allocator.
ClusterAllocator& allocator_of(const BackingChain& chain);

// Stores content as far as the top layer is overwritable from `offset` on, and returns how far that
// was. The caller holds the range's clusters, shared or exclusively.
Task<uint64_t> overwrite(const BackingChain& chain, GuestOffset offset, Content content);

// Stores all of it. Where a cluster is allocated, what the chain showed around the range is copied
// into it. The caller holds the range's clusters exclusively.
Task<> store(const BackingChain& chain, GuestOffset offset, Content content);
// The same for as much as is overwritable, or else fits one allocation. Returns that length.
Task<uint64_t> store_some(const BackingChain& chain, GuestOffset offset, Content content);

}  // namespace diskport
