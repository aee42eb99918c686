#pragma once

#include <algorithm>
#include <bit>
#include <utility>

#include "io/base/bytes.h"
#include "io/base/memory_pool.h"

namespace diskport {

// Owns memory for I/O, which comes from the memory pool. It is uninitialised, and aligned to at
// least a sector. It may be freed on another thread than the one that allocated it.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size)
      : data_(static_cast<uint8_t*>(memory_pool::allocate_buffer(capacity_for(size)))),
        size_(size) {}
  Buffer(Buffer&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Buffer() {
    if (data_ != nullptr) memory_pool::free_buffer(data_, capacity_for(size_));
  }

  static Buffer copy_of(ConstBytes bytes) {
    Buffer buffer(bytes.size());
    copy_bytes(bytes, buffer.bytes());
    return buffer;
  }

  // Returns the memory that a buffer of `size` bytes occupies.
  static size_t capacity_for(size_t size) { return std::bit_ceil(std::max(size, kSectorSize)); }

  Bytes bytes() const { return {data_, size_}; }
  uint8_t* data() const { return data_; }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

 private:
  uint8_t* data_ = nullptr;
  size_t size_ = 0;
};

}  // namespace diskport
