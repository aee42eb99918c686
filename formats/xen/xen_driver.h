#pragma once

#include "formats/driver/driver.h"

namespace diskport::xen {

const Driver& driver();

}  // namespace diskport::xen
