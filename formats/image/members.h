#pragma once

#include "formats/container/member_set.h"
#include "formats/image/indexing.h"

namespace diskport {

struct OpenedMembers {
  std::shared_ptr<MemberSet> set;
  // The options for the members. They have no format, and an index is never stored beside one.
  OpenOptions options;
  std::string damage;
  bool may_have_wrong_bytes = false;
};

// Opens each member of a container as a file. The members of a container within it, such as an OVA
// in a zip, come too, below that one's name. May block, and takes long if indexes have to be built.
Task<OpenedMembers> open_members(const ProbedFile& container, const OpenOptions& options);

}  // namespace diskport
