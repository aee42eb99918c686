#pragma once

#include "formats/driver/format.h"

namespace diskport::qcow2 {

const Format& format();

}  // namespace diskport::qcow2
