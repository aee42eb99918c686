#pragma once

#include <vector>

#include "io/base/buffer.h"
#include "io/base/offset.h"

namespace diskport {

// Consecutive bytes of one part of an image.
struct PartRange {
  bool is_zero() const { return data == nullptr; }
  ConstBytes bytes() const { return {data, length}; }

  size_t part = 0;  // An index into ImageInfo::parts.
  GuestOffset offset;
  uint64_t length = 0;
  const uint8_t* data = nullptr;  // Null if the range is known to be all zeros.
};

// A few megabytes of an image's content, on their way to a copy. No range is empty.
struct Batch {
  // Appends a range, or extends the last one if it continues that.
  void add(const PartRange& range) {
    if (range.length == 0) return;
    PartRange* last = ranges.empty() ? nullptr : &ranges.back();
    if (last != nullptr && last->part == range.part &&
        last->offset + last->length == range.offset &&
        range.data == (last->is_zero() ? nullptr : last->data + last->length)) {
      last->length += range.length;
    } else {
      ranges.push_back(range);
    }
  }

  Buffer buffer;  // Holds the data of the ranges, unless their source does.
  std::vector<PartRange> ranges;
};

}  // namespace diskport
