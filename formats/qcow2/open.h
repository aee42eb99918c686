#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

// The live disk, or the snapshots that the source's view asks for.
Task<OpenedParts> open_parts(ImageFiles files, OpenContext context);

}  // namespace diskport::qcow2
