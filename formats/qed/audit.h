#pragma once

#include "formats/findings.h"
#include "formats/qed/header.h"

namespace diskport::qed {

struct Audit {
  Findings findings;
  std::vector<HostRange> metadata;
  HostOffset used_end;  // of the last cluster that anything refers to
};

// The specification's consistency check: every offset is aligned and within the file, and no
// cluster is referred to twice.
Task<Audit> audit(File& file, const Header& header);

}  // namespace diskport::qed
