#pragma once

#include "formats/driver/driver.h"

namespace diskport::vdi {

// Reads VirtualBox's images.
const Driver& driver();

}  // namespace diskport::vdi
