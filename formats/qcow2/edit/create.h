#pragma once

#include "formats/driver/format.h"

namespace diskport::qcow2 {

Task<> create_image(File& file, Blueprint blueprint);

}  // namespace diskport::qcow2
