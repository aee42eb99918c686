#pragma once

#include "formats/driver/driver.h"

namespace diskport::vhdx {

// Reads Hyper-V's images.
const Driver& driver();

}  // namespace diskport::vhdx
