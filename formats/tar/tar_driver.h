#pragma once

#include "formats/driver/driver.h"

namespace diskport::tar {

// Reads tar archives.
const Driver& driver();
// Reads a tar archive whose first member is an OVF descriptor. Only its name sets it apart.
const Driver& ova_driver();

}  // namespace diskport::tar
