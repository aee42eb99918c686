#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

// Checks all metadata. With `repair`, it corrects the refcounts, the COPIED flags, and the entries
// whose meaning is beyond doubt. If any other entry is wrong it changes nothing, since lost data
// would then read as zeros.
Task<CheckResult> check_image(File& file, bool repair);

}  // namespace diskport::qcow2
