#include "io/local/image_lock.h"

#include <fcntl.h>

#include <array>
#include <span>
#include <thread>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/file/location.h"

namespace diskport {
namespace {

// This is QEMU's protocol. A shared lock on byte kUses + p means that its holder uses permission p.
// One on byte kForbids + p means that nobody else may use that permission.
constexpr off_t kUses = 100;
constexpr off_t kForbids = 200;
constexpr off_t kConsistentRead = 0;
constexpr off_t kWrite = 1;
constexpr off_t kResize = 3;

constexpr std::array kReaderUses{kConsistentRead};
constexpr std::array kWriterUses{kConsistentRead, kWrite, kResize};
constexpr std::array kForbidden{kWrite, kResize};

std::span<const off_t> uses_of(bool writer) {
  if (writer) return kWriterUses;
  return kReaderUses;
}

struct flock byte_lock(short type, off_t byte) {
  return {.l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1, .l_pid = 0};
}

// Returns 0 or an errno value.
int hold(int fd, off_t base, std::span<const off_t> permissions) {
  for (const off_t permission : permissions) {
    struct flock lock = byte_lock(F_RDLCK, base + permission);
    if (fcntl(fd, F_OFD_SETLK, &lock) != 0) return errno;
  }
  return 0;
}

bool others_hold(int fd, off_t base, std::span<const off_t> permissions) {
  for (const off_t permission : permissions) {
    struct flock lock = byte_lock(F_WRLCK, base + permission);
    if (fcntl(fd, F_OFD_GETLK, &lock) != 0 || lock.l_type != F_UNLCK) return true;
  }
  return false;
}

// A killed server keeps its locks until the kernel has ended its io_uring requests, which can be
// a moment after its successor has started.
bool others_still_hold(int fd, off_t base, std::span<const off_t> permissions) {
  constexpr int kMaxAttempts = 30;
  for (int attempt = 1; others_hold(fd, base, permissions); ++attempt) {
    if (attempt == kMaxAttempts) return true;
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return false;
}

}  // namespace

void lock_image(int fd, const std::string& name, bool for_writing) {
  const std::span<const off_t> uses = uses_of(for_writing);
  // Take the locks before looking for conflicts. Of two processes that start at the same time, at
  // least one then sees the other.
  int error = hold(fd, kUses, uses);
  if (error == 0) error = hold(fd, kForbids, kForbidden);
  if (error != 0 && error != EAGAIN && error != EACCES) {
    if (for_writing)
      fail(error, "{}: cannot lock it for writing ({}); {} if nothing else uses it, or {}", name,
           errno_text(error), Remedy::kNoLock, Remedy::kReadOnly);
    log::warning("{}: cannot lock it ({}), so nothing keeps writers out", name, errno_text(error));
    return;
  }
  if (error != 0 || others_still_hold(fd, kUses, kForbidden)) {
    fail_as<FileInUse>(
        "{}: in use: another program or export holds its write lock; stop that one first, or {} to "
        "read it as it changes",
        name, Remedy::kForceShare);
  }
  if (others_still_hold(fd, kForbids, uses)) {
    fail_as<FileInUse>(
        "{}: in use: another program or export holds a lock to read it; stop that one "
        "first, or {}",
        name, Remedy::kReadOnly);
  }
}

bool is_lockable(int fd, bool for_writing) {
  // Where the file system has no locks, nobody holds one.
  if (struct flock any = byte_lock(F_RDLCK, kUses); fcntl(fd, F_OFD_GETLK, &any) != 0) return true;
  return !others_hold(fd, kUses, kForbidden) && !others_hold(fd, kForbids, uses_of(for_writing));
}

bool has_locked_writer(int fd) {
  struct flock lock = byte_lock(F_WRLCK, kUses + kWrite);
  return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

}  // namespace diskport
