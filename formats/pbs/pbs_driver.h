#pragma once

#include "formats/driver/driver.h"

namespace diskport::pbs {

// Reads the snapshots in a datastore of Proxmox Backup Server.
const Driver& driver();

}  // namespace diskport::pbs
