#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

// Opens the active disk, or the snapshot that `context.selection` names. If the selection asks for
// all snapshots, each becomes a further part. A `cipher` takes the place of the image's own.
Task<OpenedParts> open_parts(ImageFiles files, OpenContext context,
                             std::shared_ptr<const DataCipher> cipher = nullptr);

}  // namespace diskport::qcow2
