#pragma once

#include "formats/driver/format.h"

namespace diskport::qcow2 {

// The live disk, or the snapshots that the source's view asks for.
Task<Contents> open_parts(Source source);

}  // namespace diskport::qcow2
