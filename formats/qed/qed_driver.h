#pragma once

#include "formats/driver/driver.h"

namespace diskport::qed {

const Driver& driver();

}  // namespace diskport::qed
