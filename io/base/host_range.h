#pragma once

#include "io/base/offset.h"

namespace diskport {

// A range of bytes in a file.
struct HostRange {
  HostOffset end() const { return offset + length; }
  // Returns the whole clusters that the range touches. An empty range stays empty.
  HostRange rounded_out(uint64_t cluster_size) const {
    const HostOffset first = offset.aligned_down(cluster_size);
    return {first, length == 0 ? 0 : end().aligned_up(cluster_size) - first};
  }
  bool overlaps(const HostRange& other) const {
    return offset < other.end() && other.offset < end();
  }
  auto operator<=>(const HostRange&) const = default;

  HostOffset offset;
  uint64_t length = 0;
};

}  // namespace diskport
