#pragma once

#include "formats/driver/format.h"

namespace diskport::qed {

const Format& format();

}  // namespace diskport::qed
