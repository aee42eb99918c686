// Where to look for a parent. Its recorded paths are usually those of another host.
#pragma once

#include "formats/driver/driver.h"
#include "io/file/location.h"

namespace diskport {

// Returns the names that the link gives, relative to the child: each path that can be followed on
// this host, and then the last component of each.
std::vector<std::string> recorded_parent_names(const ParentLink& link);

// Returns the files that may be the parent if none of those is. They are the ones beside the child
// whose names differ from a recorded one only in case. If no name is recorded, they are all files
// of the format beside the child and one directory up, where VirtualBox has the base. May block.
std::vector<std::string> other_parent_names(const ParentLink& link, const Location& child,
                                            const Driver& driver);

bool is_parent(const ParentLink& link, const ImageInfo& candidate);

}  // namespace diskport
