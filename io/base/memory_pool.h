// Keeps freed memory for reuse, so that requests pay for neither malloc nor page faults.
// Thread-safe. Memory must be freed with the size that it was allocated with, but on any thread.
#pragma once

#include <cstddef>

namespace diskport::memory_pool {

// These are for coroutine frames.
void* allocate_frame(size_t size);
void free_frame(void* frame, size_t size) noexcept;

// These are for I/O buffers. The memory is aligned to 512 bytes, and to 4 KiB if `capacity` is at
// least kPageAlignedCapacity.
// REQUIRES: `capacity` is a power of two, and at least 512.
inline constexpr size_t kPageAlignedCapacity = size_t{64} << 10;
void* allocate_buffer(size_t capacity);
void free_buffer(void* buffer, size_t capacity) noexcept;
// Returns the memory that such a buffer may cost, including what its alignment wastes.
size_t footprint_of_buffer(size_t capacity);

// Throws std::bad_alloc unless a few MiB would be left after `bytes`. Buffers and threads are
// refused in this way, so that the many small allocations that cannot fail cleanly do not fail at
// all.
void require_headroom(size_t bytes);

// Frees the memory that is pooled for the calling thread, and the large buffers that all share.
void trim();

}  // namespace diskport::memory_pool
