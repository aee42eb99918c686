#pragma once

#include "formats/driver/driver.h"

namespace diskport::raw {

const Format& format();

}  // namespace diskport::raw
