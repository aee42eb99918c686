// Finding the disks among the members of a container. May block.
#pragma once

#include "formats/image/members.h"
#include "formats/image/opened_image.h"

namespace diskport {

// Each member becomes a part. A disk is opened in its own format, and any other member gives its
// bytes. An OVF file says which members are disks, and without one their content and names do.
// Fails if there is no disk.
Task<OpenedImage> open_container(const ProbedFile& container, const OpenedMembers& members);

}  // namespace diskport
