#pragma once

#include "formats/driver/driver.h"
#include "formats/vma/header.h"

namespace diskport::vma {

// Lists the devices as the first parts, and then the configuration files.
ImageInfo parts_of(const Header& header);

// Returns an extractor for the extents that follow `header` in `file`. The configuration files come
// first, and if only those are selected, it reads nothing.
std::unique_ptr<Extractor> make_extractor(File& file, Header header);

}  // namespace diskport::vma
