#pragma once

#include "formats/qcow2/references.h"

namespace diskport::qcow2 {

// Gets a table entry whose COPIED flag is wrong, the offset that it points to, and what the flag
// should be. Returns whether to correct it in the file.
using WrongFlagVisitor = std::function<bool(HostOffset target, bool should_be_set)>;

// Holds the flags in the active L1 and L2 tables against `refcounts`.
Task<> visit_wrong_copied_flags(File& file, const Header& header, const References& references,
                                const ClusterTally& refcounts, const WrongFlagVisitor& visit);
// Only those in the L1 table.
Task<> visit_wrong_l1_flags(File& file, const Header& header, const References& references,
                            const ClusterTally& refcounts, const WrongFlagVisitor& visit);

}  // namespace diskport::qcow2
