// Makes a File of a member, from what the container's driver says about it.
#pragma once

#include "formats/driver/container_driver.h"

namespace diskport {

// A deflated member up to this size is inflated whole when it is read. A larger one needs an index.
inline constexpr uint64_t kMaxSmallMember = 4 * kMiB;

// REQUIRES: the member is not deflated.
std::shared_ptr<File> stored_member(const std::shared_ptr<File>& container, const Member& member,
                                    std::string name);
// REQUIRES: the member is deflated and small.
std::shared_ptr<File> small_deflated_member(std::shared_ptr<File> container, const Member& member,
                                            std::string name, Cache& cache);
// Returns a deflated member with the header and the trailer of gzip around it, so that it can be
// indexed and verified like any gzip stream.
std::shared_ptr<File> member_as_gzip(const std::shared_ptr<File>& container, const Member& member,
                                     const std::string& name);

}  // namespace diskport
