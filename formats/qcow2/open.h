#pragma once

#include "formats/driver/driver.h"

namespace diskport::qcow2 {

// Opens the active disk, or the snapshot that `context.selection` names. If the selection asks for
// all snapshots, each becomes a further part.
Task<OpenedParts> open_parts(ImageFiles files, OpenContext context);

}  // namespace diskport::qcow2
