#pragma once

#include "formats/format.h"

namespace diskport::raw {

const Format& format();

}  // namespace diskport::raw
