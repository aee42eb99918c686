#pragma once

#include "formats/format.h"

namespace diskport::qcow2 {

// A repair rebuilds the refcounts and COPIED flags. If a table entry itself is wrong it changes
// nothing, because the only cure would be to let lost data read as zeros.
Task<Findings> check_image(File& file, bool repair);

}  // namespace diskport::qcow2
