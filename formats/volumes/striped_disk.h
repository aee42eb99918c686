#pragma once

#include "formats/volumes/disk_range.h"

namespace diskport {

// A run of a logical volume. Its chunks of `stripe_size` bytes go to the stripes in turn. A linear
// segment has one stripe.
// REQUIRES: the stripes have one size, which is a multiple of `stripe_size` and is not 0.
struct StripedSegment {
  uint64_t size() const { return stripes.front().size * stripes.size(); }

  std::vector<DiskRange> stripes;
  uint64_t stripe_size = 0;
};

// Returns the segments, one after the other, as a range of one disk. If they are not simply a range
// of an existing disk, that is a new one which passes each request on, and which needs no closing.
// REQUIRES: there is at least one segment.
DiskRange join_segments(std::string name, std::vector<StripedSegment> segments);

}  // namespace diskport
