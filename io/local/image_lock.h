#pragma once

#include <string>

namespace diskport {

// Takes the byte locks by which QEMU keeps its processes off each other's images. They last as long
// as the open file. Readers share; a writer is alone. Fails with FileInUse.
void lock_image(int fd, const std::string& name, bool for_writing);

// Whether no other lock stands in the way of lock_image(). It takes none itself.
bool is_lockable(int fd, bool for_writing);

bool has_locked_writer(int fd);

}  // namespace diskport
