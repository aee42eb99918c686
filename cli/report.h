#pragma once

#include "formats/driver/driver.h"

namespace diskport {

// Both print to stdout, and take strings with any bytes in them.
void print_json(const Json& report);
// As indented "key: value" lines.
void print_for_people(const Json& report);

}  // namespace diskport
