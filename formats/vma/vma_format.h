#pragma once

#include "formats/format.h"

namespace diskport::vma {

const Format& format();

}  // namespace diskport::vma
