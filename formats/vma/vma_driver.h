#pragma once

#include "formats/driver/driver.h"

namespace diskport::vma {

const Format& format();

}  // namespace diskport::vma
