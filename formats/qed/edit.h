// Making, checking and repairing QED images that nobody is serving.
#pragma once

#include "formats/driver/driver.h"

namespace diskport::qed {

Task<> create_image(File& file, CreateOptions create_options);

// A repair drops entries that point to nothing, gives a data cluster that is referred to twice a
// copy, and cuts off leaks at the end of the file. QED cannot reuse other leaks.
Task<CheckResult> check_image(File& file, bool repair);

}  // namespace diskport::qed
