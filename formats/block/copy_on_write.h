// Writes new content into the top layer of a chain, copying the rest of a cluster where needed.
#pragma once

#include "formats/block/backing_chain.h"
#include "formats/block/layer_writer.h"
#include "io/base/assert.h"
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
    DISKPORT_ASSERT(count <= length);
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
  const uint8_t* data = nullptr;  // Null means zeros. The fields below apply only to zeros.
  AllocationMode allocation_mode = AllocationMode::kSparse;
  bool must_be_fast = false;  // Fail with SlowZeroing rather than write the zeros.
};

// The size of the buffers in which the functions below assemble copied data and zeros.
inline constexpr uint64_t kCopyBufferSize = 256 * kKiB;

// REQUIRES: the top layer is writable and has an allocator.
ClusterAllocator& allocator_of(const BackingChain& chain);

// Writes the content in place, up to the first extent of the top layer that is not overwritable.
// Returns how many bytes it wrote, which may be 0.
// REQUIRES: the content is not empty, and its clusters are held, shared or exclusively.
Task<uint64_t> overwrite(const BackingChain& chain, GuestOffset offset, Content content);

// Stores all of the content. Where that takes a new cluster, the rest of the cluster is filled with
// what the chain showed there before.
// REQUIRES: the range's clusters are held exclusively.
Task<> store(const BackingChain& chain, GuestOffset offset, Content content);

// Like store(), but only for the prefix that is overwritable, or else for the prefix that fits in
// one allocation. Returns the length of that prefix.
// REQUIRES: the content is not empty, and its clusters are held exclusively.
Task<uint64_t> store_some(const BackingChain& chain, GuestOffset offset, Content content);

}  // namespace diskport
