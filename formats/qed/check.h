#pragma once

#include "formats/driver/check_result.h"
#include "formats/qed/header.h"

namespace diskport::qed {

// What a check of the L1 and L2 tables has found.
struct TableCheck {
  static constexpr size_t kMaxBadEntries = 65536;

  struct BadEntry {
    HostOffset position;  // where the entry is stored
    HostRange target;
    bool is_duplicate = false;  // If false, the target is misaligned or out of range.
  };

  std::vector<BadEntry> bad_entries;   // the first kMaxBadEntries of them
  bool has_overlapping_table = false;  // Something else refers to a table's cluster too.
  CheckResult result;
  std::vector<HostRange> metadata;  // the header and all valid tables
  HostOffset used_end;              // the end of the last cluster that anything refers to
};

// Runs the specification's consistency check: every offset is aligned and within the file, and no
// cluster is referred to twice. It changes nothing.
Task<TableCheck> check_tables(File& file, const Header& header);

}  // namespace diskport::qed
