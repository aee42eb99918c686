#pragma once

#include "formats/vma/header.h"

namespace diskport::vma {

inline constexpr std::string_view kExtentMagic = "VMAE";
inline constexpr size_t kSlotsPerExtent = 59;
inline constexpr uint64_t kMaxExtentSize = kSectorSize + (kSlotsPerExtent * kClusterSize);

// Lists one cluster. The mask has a bit for each block, starting with the lowest, that says whether
// it is stored or is all zeros.
struct Slot {
  Be16 mask;
  uint8_t reserved;
  uint8_t device;  // 0 in an unused slot
  Be32 cluster;
};

// The stored blocks of its slots follow it, in order.
struct ExtentHeader {
  // Returns what is wrong with it, to follow the words "the extent header", or an empty string.
  std::string_view fault(const Header& archive) const;

  std::array<uint8_t, 4> magic;
  Be16 reserved;
  Be16 block_count;
  Uuid uuid;
  Md5 md5;
  std::array<Slot, kSlotsPerExtent> slots;
};
static_assert(sizeof(ExtentHeader) == kSectorSize);

}  // namespace diskport::vma
