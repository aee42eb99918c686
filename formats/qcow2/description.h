// Describes a qcow2 image in JSON, with the keys that `qemu-img info` uses.
#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

Task<> describe_image(File& file, bool is_being_written, Json& info);

// These two set `list` to an array, even if there is nothing to list.
Task<> describe_snapshots(File& file, Json& list);
Task<> describe_bitmaps(File& file, bool is_being_written, Json& list);

}  // namespace diskport::qcow2
