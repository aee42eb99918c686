// The check that is made when an image is opened, so that damage in it cannot spread or be read as
// zeros. The full check, which can also repair, is in edit/check.h.
#pragma once

#include "formats/qcow2/references.h"

namespace diskport::qcow2 {

// Returns whether the file may have lost its end: the refcount block that covers the end counts a
// cluster past it, or that block or the refcount table is not within the file. A crash can also
// leave such a refcount, so this is no proof.
Task<bool> may_be_truncated(File& file, const Header& header);

// Checks an image that is about to be written to, and returns its refcount table. The metadata and
// any corruption are recorded in `references`. The L2 entries are also checked against the file's
// size, the refcounts and their COPIED flags, but only if they are few or the file may be
// truncated.
// REQUIRES: nothing has been added to `references`.
Task<std::vector<Be64>> check_at_open(File& file, const Header& header, References& references,
                                      bool is_data_known_good = false);

}  // namespace diskport::qcow2
