#pragma once

#include "formats/qcow2/edit/free_space.h"
#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// Writes a new refcount table and its blocks into free space, for the references in `tally`. Adds
// their own clusters to `tally`, and makes `header` point to them. Does not sync.
// REQUIRES: every count in `tally` fits in the image's refcount width.
Task<> build_refcounts(File& file, Header& header, FreeSpace& space, ClusterTally& tally);

}  // namespace diskport::qcow2
