#pragma once

#include "formats/driver/driver.h"

namespace diskport::vma {

// Builds the cluster map from the extent headers alone. At a damaged extent it stops, or with
// `salvage` searches for the next valid one.
Task<Scan> scan_extents(File& file, IndexFile& index, bool salvage);

}  // namespace diskport::vma
