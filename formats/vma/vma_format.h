#pragma once

#include "formats/driver/format.h"

namespace diskport::vma {

const Format& format();

}  // namespace diskport::vma
