#pragma once

#include "formats/driver/driver.h"

namespace diskport::vma {

const Driver& driver();

}  // namespace diskport::vma
