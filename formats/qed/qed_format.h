#pragma once

#include "formats/format.h"

namespace diskport::qed {

const Format& format();

}  // namespace diskport::qed
