#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

const Format& format();

}  // namespace diskport::qcow2
