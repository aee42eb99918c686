// What `info` says of a qcow2 image, under qemu-img's keys.
#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

Task<> describe_image(File& file, bool is_being_written, Json& info);

// Both make `list` an array.
Task<> describe_snapshots(File& file, Json& list);
Task<> describe_bitmaps(File& file, bool is_being_written, Json& list);

}  // namespace diskport::qcow2
