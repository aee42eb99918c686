// The byte-range locks that QEMU uses to keep processes from using the same image. Readers share an
// image, and a writer has it alone. A lock lasts until the open file is closed by all that have it.
#pragma once

#include <sys/types.h>
#include <cstdint>
#include <string>

namespace diskport {

// Blocks while a process that has been killed still has the image open for writing, but for no more
// than some minutes.
void await_dying_writer(int fd);

// Takes the lock. Throws FileInUse if there is a conflict. It may block for a moment, and for some
// minutes while the image's writer is dying or its keeper is recovering it.
void lock_image(int fd, const std::string& name, bool for_writing);

// Who else holds a writer's lock along with it.
enum class CoWriter : uint8_t {
  kOwnFile,  // The writer has opened the file again. Its last write may outlast its process.
  kKeeper,   // It holds the lock until it has recovered the image, and others wait for that.
};

// Gives another open file the lock that this process has taken with lock_image() for writing.
void share_image_lock(int fd, const std::string& name, CoWriter holder);
void unlock_image(int fd);

// Whether lock_image() would find no conflicting lock. It takes no lock itself, and may block too.
bool is_lockable(int fd, const std::string& name, bool for_writing);

// Whether another open file holds the lock of a writer.
bool has_locked_writer(int fd);
// Whether that writer is diskport, and runs as this user. Only who can write the file can fake it.
bool has_writer_of_user(int fd, uid_t user);

}  // namespace diskport
