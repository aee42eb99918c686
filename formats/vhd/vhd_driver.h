#pragma once

#include "formats/driver/driver.h"

namespace diskport::vhd {

// Reads the images of Virtual PC, early Hyper-V, Azure and XenServer. QEMU calls them vpc.
const Driver& driver();

}  // namespace diskport::vhd
