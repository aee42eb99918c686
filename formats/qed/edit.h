// Creates, checks and repairs QED images that nobody is serving.
#pragma once

#include "formats/driver/driver.h"

namespace diskport::qed {

Task<> create_image(File& file, CreateOptions create_options);

// A repair clears entries that are misaligned or out of range, copies each data cluster that is
// referred to twice, and cuts off leaked clusters at the end of the file. Other leaks remain,
// because QED has no way to reuse a cluster.
Task<CheckResult> check_image(File& file, bool repair);

}  // namespace diskport::qed
