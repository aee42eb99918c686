#pragma once

#include "formats/driver/format.h"

namespace diskport::xen {

const Format& format();

}  // namespace diskport::xen
