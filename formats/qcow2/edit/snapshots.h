// Internal snapshots of an image that nobody is serving. Each change is atomic, unless the storage
// is full. A crash can then leave a revert or a deletion half done, and running it again ends it.
#pragma once

#include "formats/qcow2/edit/rewrite.h"

namespace diskport::qcow2 {

Task<> create_snapshot(File& file, std::string name);
// These take a name or an ID.
Task<> revert_to_snapshot(File& file, std::string wanted);
Task<> delete_snapshot(File& file, std::string wanted);

// Old snapshots take their size from the image. Records it in them, before that changes.
Task<> pin_snapshot_sizes(Rewrite& rewrite);

}  // namespace diskport::qcow2
