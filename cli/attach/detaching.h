// Ending an attachment without losing a write. These wait for the server.
#pragma once

#include "cli/attach/holders.h"
#include "cli/attach/kernel_device.h"

namespace diskport {

// Flushes the device and disconnects it, unless it has holders, which it returns. If the flush
// fails, so does this, once the device is disconnected.
std::vector<Holder> detach_unless_held(const Attachment& attachment);

// Stores what has been written so far through a device that stays attached, as far as it can.
void flush_through(const Attachment& attachment, const std::vector<Holder>& holders);

}  // namespace diskport
