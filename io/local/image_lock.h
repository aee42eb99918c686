#pragma once

#include <string>

namespace diskport {

// Takes the byte-range locks that QEMU uses to keep processes from using the same image. They last
// for as long as the file is open. Readers share an image, and a writer has it alone. Throws
// FileInUse if there is a conflict. It may block for a moment.
void lock_image(int fd, const std::string& name, bool for_writing);

// Whether lock_image() would find no conflicting lock. It takes no lock itself.
bool is_lockable(int fd, bool for_writing);

// Whether another open file holds the lock of a writer.
bool has_locked_writer(int fd);

}  // namespace diskport
