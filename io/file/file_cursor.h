#pragma once

#include <functional>
#include <optional>

#include "io/base/buffer.h"
#include "io/file/file.h"

namespace diskport {

// Reads a file front to back through a buffer.
class FileCursor {
 public:
  // Each read from the file is of at least `read_size` bytes.
  FileCursor(File& file, uint64_t read_size) : file_(file), read_size_(read_size) {}

  File& file() const { return file_; }
  HostOffset position() const { return position_; }

  // At least the next `length` bytes, unless the file ends first. Valid until the next peek().
  Task<ConstBytes> peek(uint64_t length);
  // May go past what has been peeked at, without reading it.
  void advance(uint64_t length) {
    position_ += length;
    ahead_ = ahead_.subspan(std::min(length, ahead_.size()));
  }

  // Sees the bytes from some place on, and accepts that place by returning how far to go past it.
  using Test = std::function<std::optional<uint64_t>(ConstBytes)>;
  // Tries each place after this one, with at least `reach` bytes unless the file ends first. False
  // if none is accepted.
  Task<bool> search(uint64_t reach, const Test& test);

 private:
  File& file_;
  const uint64_t read_size_;
  HostOffset position_;
  Buffer buffer_;
  Bytes ahead_;
};

}  // namespace diskport
