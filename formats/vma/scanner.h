#pragma once

#include "formats/driver/driver.h"
#include "formats/vma/header.h"

namespace diskport::vma {

inline constexpr size_t kSlotsPerExtent = 59;
inline constexpr uint64_t kMaxExtentSize = kSectorSize + (kSlotsPerExtent * kClusterSize);

// Builds the cluster map from the extent headers alone. At a damaged extent it stops, or with
// `salvage` searches for the next valid one.
Task<Scan> scan_extents(File& file, IndexFile& index, bool salvage);

}  // namespace diskport::vma
