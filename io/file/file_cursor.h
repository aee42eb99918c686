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

  // Returns at least the next `length` bytes, unless the file ends first, without advancing. They
  // are valid until the next call of peek() or search().
  Task<ConstBytes> peek(uint64_t length);
  // Skips `length` bytes. They need not have been peeked at, and are then never read.
  void advance(uint64_t length) {
    position_ += length;
    ahead_ = ahead_.subspan(std::min(length, ahead_.size()));
  }

  // Goes back to an earlier position.
  void rewind_to(HostOffset position) {
    position_ = position;
    ahead_ = {};
  }

  // Is given the bytes from a candidate position on. It returns nothing to reject the position, or
  // else how far after that position the cursor should stop.
  using Test = std::function<std::optional<uint64_t>(ConstBytes)>;
  // Calls `test` for each position after the current one, until it accepts one. It gets at least
  // `reach` bytes unless the file ends first. Returns false if no position is accepted.
  Task<bool> search(uint64_t reach, const Test& test);

 private:
  File& file_;
  const uint64_t read_size_;
  HostOffset position_;
  Buffer buffer_;
  Bytes ahead_;  // the bytes of buffer_ from position_ on
};

}  // namespace diskport
