// Ends an attachment without losing a write. These functions block until the server has answered,
// so they must not run on one of its loops.
#pragma once

#include "server/attach/holders.h"
#include "server/attach/kernel_device.h"

namespace diskport {

// Flushes the device and disconnects it. If the device has holders, it returns them and leaves the
// device attached. If the flush fails, it still disconnects, and then throws unless the device is
// read-only.
std::vector<Holder> detach_unless_held(const Attachment& attachment);

// Syncs the file systems among `holders`, and then the device, which stays attached. It ignores
// failures.
void flush_through(const Attachment& attachment, const std::vector<Holder>& holders);

}  // namespace diskport
