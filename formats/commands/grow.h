
#pragma once

#include "formats/image/probe.h"

namespace diskport {

// Grows an image that nobody is serving to `size`, or by `size` if `is_relative` is set. Returns
// the new size. May block.
Task<uint64_t> grow_image(const Location& location, uint64_t size, bool is_relative,
                          OpenOptions options);

}  // namespace diskport
