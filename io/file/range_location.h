#pragma once

#include "io/file/location.h"

namespace diskport {

// A part of a file or a disk. Without a size, it reaches to the end.
struct SubRange {
  bool is_whole() const { return offset == 0 && !size; }
  // Returns how much of `total` bytes the range covers.
  uint64_t size_in(uint64_t total) const {
    return std::min(size.value_or(total), total - std::min(total, offset));
  }
  // Returns the range that `inner` stands for if it is relative to this one. Fails if it does not
  // fit.
  SubRange narrowed_to(SubRange inner) const;

  uint64_t offset = 0;
  std::optional<uint64_t> size{};
};

// Returns a location that stands for a range of `whole`, such as an image inside a tar archive. Its
// file cannot be resized, and its lock covers all of `whole`. Opening it fails if the range does
// not fit.
LocationPtr range_of(LocationPtr whole, SubRange range);

}  // namespace diskport
