#pragma once

#include "formats/driver/check_result.h"
#include "formats/qed/header.h"

namespace diskport::qed {

struct TableCheck {
  static constexpr size_t kMaxBadEntries = 65536;

  struct BadEntry {
    HostOffset position;
    HostRange target;
    bool is_duplicate = false;  // otherwise it points to nothing
  };

  std::vector<BadEntry> bad_entries;   // the first ones
  bool has_overlapping_table = false;  // something else claims a table's cluster too
  CheckResult result;
  std::vector<HostRange> metadata;
  HostOffset used_end;  // of the last cluster that anything refers to
};

// The specification's consistency check: every offset is aligned and within the file, and no
// cluster is referred to twice.
Task<TableCheck> check_tables(File& file, const Header& header);

}  // namespace diskport::qed
