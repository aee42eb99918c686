#pragma once

#include "formats/driver/container_driver.h"

namespace diskport::tar {

// Reads the headers front to back, and stops at the first that is at or past `limit`. Damage ends
// the list, and is recorded in it.
Task<MemberList> read_members(File& file, uint64_t limit);

}  // namespace diskport::tar
