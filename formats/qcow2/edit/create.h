#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

Task<> create_image(File& file, CreateOptions create_options);

}  // namespace diskport::qcow2
