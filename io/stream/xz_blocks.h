#pragma once

#include "io/async/cache.h"
#include "io/file/file.h"

namespace diskport::xz {

// Returns the decoded bytes of an xz file, which are found through the index at its end. Returns
// null if that index is damaged, or lists only one block or blocks that are too large to decode for
// one read.
Task<std::shared_ptr<File>> open_blocks(std::shared_ptr<File> compressed, Cache& cache,
                                        bool salvages);

}  // namespace diskport::xz
