#pragma once

#include "formats/format.h"

namespace diskport::xen {

const Format& format();

}  // namespace diskport::xen
