// Growing an image that nobody is serving. May block.
#pragma once

#include "formats/image/probe.h"

namespace diskport {

// `size` is added to the present size if `is_relative`. Returns the new size.
Task<uint64_t> grow_image(const Location& location, uint64_t size, bool is_relative,
                          OpenOptions options);

}  // namespace diskport
