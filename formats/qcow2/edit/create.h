#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

// Writes a new image into `file`. The format options have the names that qemu-img uses.
Task<> create_image(File& file, CreateOptions create_options);

}  // namespace diskport::qcow2
