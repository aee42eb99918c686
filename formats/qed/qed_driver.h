#pragma once

#include "formats/driver/driver.h"

namespace diskport::qed {

const Format& format();

}  // namespace diskport::qed
