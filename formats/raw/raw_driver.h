#pragma once

#include "formats/driver/driver.h"

namespace diskport::raw {

const Driver& driver();

}  // namespace diskport::raw
