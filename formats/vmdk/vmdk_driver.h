#pragma once

#include "formats/driver/driver.h"

namespace diskport::vmdk {

// Reads VMware's images.
const Driver& driver();

}  // namespace diskport::vmdk
