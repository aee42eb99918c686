#pragma once

#include "formats/driver/format.h"

namespace diskport::qcow2 {

// The live disk, or the snapshots that the source's view asks for.
Task<Contents> open_image(Source source);

}  // namespace diskport::qcow2
