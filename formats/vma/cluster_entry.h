// How a VMA archive's clusters stand in its BlockMap.
#pragma once

#include <bit>

#include "formats/vma/header.h"

namespace diskport::vma {

constexpr uint64_t cluster_key(uint8_t device, uint64_t cluster) {
  return (uint64_t{device} << 32) | cluster;
}

inline constexpr uint64_t kUnlisted = 0;
inline constexpr uint64_t kAllZeros = 1;
inline constexpr uint64_t kUntrusted = 2;  // listed twice, or within reach of damage

// Any other value. The stored blocks follow one another; the mask's lowest bit is the first block.
struct StoredCluster {
  static constexpr uint64_t kMaxOffset = uint64_t{1} << 48;

  static StoredCluster unpack(uint64_t value) {
    return {HostOffset(value >> 16), static_cast<uint16_t>(value)};
  }
  uint64_t pack() const { return mask == 0 ? kAllZeros : (offset.value() << 16) | mask; }
  uint64_t stored_bytes() const { return static_cast<uint64_t>(std::popcount(mask)) * kBlockSize; }

  HostOffset offset;
  uint16_t mask = 0;
};

}  // namespace diskport::vma
