// An OVF package describes its guests in an XML file, and may list the hashes of its files in a
// manifest. An OVA is such a package in a tar archive.
#pragma once

#include "formats/container/member_set.h"
#include "formats/driver/check_result.h"

namespace diskport {

struct OvfDisk {
  std::string member;
  uint64_t file_size = 0;  // 0 if it is not given
  bool is_chunked = false;
  bool has_parent = false;
};

// Returns the disks that the OVF files among the members list. That of the first guest's first
// drive comes first. A malformed file lists none, and gets a warning.
Task<std::vector<OvfDisk>> read_ovf_disks(const MemberSet& set);

// Reads each member for which the container has a CRC or a manifest has a hash, and compares them.
Task<> verify_members(const MemberSet& set, CheckResult& result);

}  // namespace diskport
