#pragma once

#include "io/file/file.h"

namespace diskport {

// A base for files whose bytes arrive once and in order, such as a pipe. Reads may skip bytes, but
// go back only far enough for a format to be recognised before it is parsed. Not thread-safe.
class OnePassFile : public File {
 public:
  // A read may start this far before the end of the furthest read so far.
  static constexpr size_t kLookBack = 512;

  uint64_t size() const final { return is_at_end_ ? position_ : kUnknownSize; }
  Task<size_t> read_some(HostOffset offset, Bytes into) final;

 protected:
  // Puts the next bytes at the start of `into`, and returns their number, which is 0 only at the
  // end of the file.
  virtual Task<size_t> read_next(Bytes into) = 0;

 private:
  Task<size_t> fill(Bytes into);

  uint64_t position_ = 0;
  ByteVector recent_;  // The last bytes before position_, up to kLookBack.
  bool is_at_end_ = false;
};

}  // namespace diskport
