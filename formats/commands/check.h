// Checking and repairing a file. May block.
#pragma once

#include "formats/image/probe.h"

namespace diskport {

struct PartDamage {
  std::string name;
  uint64_t size = 0;
  uint64_t lost_bytes = 0;
};

struct CheckReport {
  const Driver* driver = nullptr;  // Null if the file is too damaged to be recognised.
  CheckResult result;
  bool is_compressed = false;
  std::vector<PartDamage> parts;  // Empty unless the file is an archive.
};

// Checks the file itself, not its backing files. A compressed file, and one in a read-only
// format, is read through.
Task<CheckReport> check_file(const Location& location, bool repair, OpenOptions options);

}  // namespace diskport
