#pragma once

#include "formats/driver/driver.h"

namespace diskport::xen {

const Format& format();

}  // namespace diskport::xen
