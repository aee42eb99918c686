#pragma once

#include "formats/driver/driver.h"

namespace diskport::vmdk {

// Opens a sparse extent of any kind, as a layer of `size` bytes.
Task<std::shared_ptr<Layer>> open_sparse_extent(std::shared_ptr<File> file, uint64_t size,
                                                Cache& cache, bool salvages);

}  // namespace diskport::vmdk
