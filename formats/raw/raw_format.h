#pragma once

#include "formats/driver/format.h"

namespace diskport::raw {

const Format& format();

}  // namespace diskport::raw
