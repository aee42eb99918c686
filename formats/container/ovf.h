// An OVF package describes its guests in an XML file, and may list the hashes of its files in a
// manifest. An OVA is such a package in a tar archive.
#pragma once

#include "formats/container/member_set.h"
#include "formats/driver/check_result.h"
#include "formats/driver/driver.h"

namespace diskport {

struct OvfDisk {
  std::string member;
  uint64_t file_size = 0;  // 0 if it is not given
  bool is_chunked = false;
  bool has_parent = false;
  bool is_cd = false;
  bool is_image = false;  // Its declared format is one that a raw disk cannot be.
};

bool is_ovf_name(const std::string& name);
bool is_cd_name(const std::string& name);

// The format of an OVF file whose package lies beside it. It is a container that lists no members
// itself, and only its suffix shows it, since a guest could write the same text to a raw disk.
const Driver& loose_ovf_driver();
struct OvfReference {
  std::string href;
  bool is_chunked = false;
};
// Returns the files that the OVF files among the members refer to.
Task<std::vector<OvfReference>> read_ovf_references(const MemberSet& set);

// Returns the disks that the OVF files among the members list. The first guest's first hard
// disk comes first. A file that is not understood is refused, or lists none if `salvage` is set.
Task<std::vector<OvfDisk>> read_ovf_disks(const MemberSet& set, bool salvage);

enum class VerifiedMembers : uint8_t {
  kAll,
  kData,  // People edit the OVF file or drop a member without updating the manifest, which this
          // allows.
};

// Reads each member for which the container has a CRC or a manifest has a hash, and compares them.
// A line of a manifest that is not understood counts as a corruption.
Task<> verify_members(const MemberSet& set, VerifiedMembers which, CheckResult& result);

}  // namespace diskport
