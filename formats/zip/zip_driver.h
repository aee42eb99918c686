#pragma once

#include "formats/driver/driver.h"

namespace diskport::zip {

// Reads zip archives.
const Driver& driver();

}  // namespace diskport::zip
