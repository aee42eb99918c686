// What the name of a container's member says about it.
#pragma once

#include "formats/driver/driver.h"

namespace diskport {

// Returns the name in its normal form, with no "./" or "/" before it. Returns "" for a member that
// is to be ignored, such as the attributes that macOS stores beside each file.
std::string normal_member_name(const std::string& recorded);

// OVF splits a large file into NAME.000000000, NAME.000000001 and so on. This returns NAME for a
// chunk, and "" for any other member.
std::string name_of_whole(const std::string& name);
std::string name_of_chunk(const std::string& whole, size_t number);

// Returns the format that the name promises, whether it is compressed or not, or null.
const Driver* format_by_name(const std::string& name);

// Takes a container's members as its driver lists them, and returns the parts that it will probably
// have. This is for listing a directory, where opening each container would take too long.
ImageInfo guess_parts(const ImageInfo& members);

}  // namespace diskport
