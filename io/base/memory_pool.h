// Lists of freed memory, which keep the allocator and page faults off the request path.
#pragma once

#include <cstddef>

namespace diskport::memory_pool {

// Coroutine frames.
void* allocate_frame(size_t size);
void free_frame(void* frame, size_t size) noexcept;

// I/O buffers. `capacity` is a power of two of at least 512. The memory is aligned to 512 bytes,
// and to a page from kPageAlignedCapacity on.
inline constexpr size_t kPageAlignedCapacity = size_t{64} << 10;
void* allocate_buffer(size_t capacity);
void free_buffer(void* buffer, size_t capacity) noexcept;
// The memory that such a buffer may cost, with what its alignment wastes.
size_t footprint_of_buffer(size_t capacity);

// Frees what the calling thread has kept, and the large buffers.
void trim();

}  // namespace diskport::memory_pool
