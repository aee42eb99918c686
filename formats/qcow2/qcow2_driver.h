#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

const Driver& driver();

}  // namespace diskport::qcow2
