// The keys and values by which a BlockMap records the clusters of a VMA archive.
#pragma once

#include <bit>

#include "formats/vma/header.h"

namespace diskport::vma {

constexpr uint64_t cluster_key(uint8_t device, uint64_t cluster) {
  return (uint64_t{device} << 32) | cluster;
}

inline constexpr uint64_t kUnlisted = 0;
inline constexpr uint64_t kAllZeros = 1;
inline constexpr uint64_t kUntrusted = 2;  // It is listed twice, or damage may have reached it.

// Any other value is a packed StoredCluster. The mask has a bit for each block, starting with the
// lowest, that says whether it is stored or is all zeros. The stored blocks are contiguous.
struct StoredCluster {
  static constexpr uint64_t kMaxOffset = uint64_t{1} << (64 - kBlocksPerCluster);

  static StoredCluster unpack(uint64_t value) {
    return {HostOffset(value >> kBlocksPerCluster), static_cast<uint16_t>(value)};
  }
  uint64_t pack() const {
    return mask == 0 ? kAllZeros : (offset.value() << kBlocksPerCluster) | mask;
  }
  uint64_t stored_bytes() const { return static_cast<uint64_t>(std::popcount(mask)) * kBlockSize; }

  HostOffset offset;
  uint16_t mask = 0;
};

}  // namespace diskport::vma
