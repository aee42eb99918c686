#pragma once

#include "formats/qcow2/references.h"

namespace diskport::qcow2 {

// Is called for each entry whose COPIED flag is wrong, with the offset that the entry points to and
// what the flag should be. Returns whether to correct the flag in the file.
using WrongFlagVisitor = std::function<bool(HostOffset target, bool should_be_set)>;

// Checks the COPIED flags in the active L1 and L2 tables against `refcounts`. Does not sync.
// REQUIRES: add_metadata() has been called on `references`.
Task<> visit_wrong_copied_flags(File& file, const Header& header, const References& references,
                                const ClusterTally& refcounts, const WrongFlagVisitor& visit);
// Does the same for the active L1 table alone.
Task<> visit_wrong_l1_flags(File& file, const Header& header, const References& references,
                            const ClusterTally& refcounts, const WrongFlagVisitor& visit);

}  // namespace diskport::qcow2
