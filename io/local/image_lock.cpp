#include "io/local/image_lock.h"

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <span>
#include <thread>

#include "io/async/scheduler.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/proc_table.h"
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
// These bytes are diskport's own. A keeper without its writer is recovering the image.
constexpr off_t kRoles = 400;
constexpr off_t kWriterRole = 0;
constexpr off_t kKeeperRole = 1;
// A writer also holds the byte whose distance from this one is its process ID.
constexpr off_t kProcesses = off_t{1} << 62;

// It has an exclusive lock, which only a descriptor for writing can take, on the byte whose
// distance from this one is its user's ID.
constexpr off_t kUsers = off_t{1} << 61;

constexpr auto kRecoveryPause = std::chrono::milliseconds(5);
constexpr auto kMaxRecoveryTime = std::chrono::minutes(5);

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

bool other_holds(int fd, off_t byte) {
  struct flock lock = byte_lock(F_WRLCK, byte);
  return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

// Returns 0 or an errno value.
int hold_permissions(int fd, bool for_writing) {
  const int error = hold(fd, kUses, uses_of(for_writing));
  return error != 0 ? error : hold(fd, kForbids, kForbidden);
}

void sign_as_writer(int fd) {
  hold(fd, 0, std::array{kRoles + kWriterRole, kProcesses + getpid()});
  struct flock user = byte_lock(F_WRLCK, kUsers + geteuid());
  fcntl(fd, F_OFD_SETLK, &user);
}

std::string describe_holder(int fd) {
  const std::vector<std::string> holders = lock_holders_of(fd);
  if (holders.empty()) return "another program or export, of another user or host,";
  return fmt::format("another program or export, {},", holders.front());
}

bool has_dying_writer(int fd) {
  struct flock lock = byte_lock(F_WRLCK, kProcesses);
  lock.l_len = INT_MAX;
  return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK &&
         lock.l_start > kProcesses && is_dying(static_cast<pid_t>(lock.l_start - kProcesses));
}

bool is_being_recovered(int fd) {
  return has_dying_writer(fd) ||
         (other_holds(fd, kRoles + kKeeperRole) && !other_holds(fd, kRoles + kWriterRole));
}

// REQUIRES: `fd` holds no lock, since the keeper would take that for the dead writer's and wait.
void await_recovery(int fd, const std::string& name) {
  constexpr auto kTimeToExplain = std::chrono::seconds(2);
  for (std::chrono::milliseconds waited{}; is_being_recovered(fd); waited += kRecoveryPause) {
    if (waited == kTimeToExplain)
      log::info("{}: its server has died; waiting until its last changes are stored", name);
    if (waited == kMaxRecoveryTime || Scheduler::is_stopping()) {
      fail_as<FileInUse>(
          "{}: in use: its server has died, and that or nbd-keeper is still storing the last "
          "changes; see whether the storage hangs or is full, and try again",
          name);
    }
    std::this_thread::sleep_for(kRecoveryPause);
  }
}

}  // namespace

void await_dying_writer(int fd) {
  for (auto left = kMaxRecoveryTime / kRecoveryPause; left > 0 && has_dying_writer(fd); --left)
    std::this_thread::sleep_for(kRecoveryPause);
}

void lock_image(int fd, const std::string& name, bool for_writing) {
  // A killed server keeps its locks until the kernel has ended its io_uring requests, which can be
  // a moment after its successor has started.
  constexpr int kMaxAttempts = 30;
  bool has_writer = false;
  for (int attempt = 0; attempt < kMaxAttempts; ++attempt) {
    if (attempt != 0) std::this_thread::sleep_for(std::chrono::milliseconds(10));
    await_recovery(fd, name);
    // Take the locks before looking for conflicts. Of two processes that start at the same time, at
    // least one then sees the other.
    const int error = hold_permissions(fd, for_writing);
    if (error != 0 && error != EAGAIN && error != EACCES) {
      if (for_writing)
        fail(error, "{}: cannot lock it for writing ({}); {} if nothing else uses it, or {}", name,
             errno_text(error), Remedy::kNoLock, Remedy::kReadOnly);
      log::warning("{}: cannot lock it ({}), so nothing keeps writers out", name,
                   errno_text(error));
      return;
    }
    has_writer = error != 0 || others_hold(fd, kUses, kForbidden);
    if (!has_writer && !others_hold(fd, kForbids, uses_of(for_writing))) {
      if (for_writing) sign_as_writer(fd);
      return;
    }
    unlock_image(fd);
  }
  if (has_writer) {
    fail_as<FileInUse>(
        "{}: in use: {} holds its write lock; stop that one first, or {} to read it as it changes",
        name, describe_holder(fd), Remedy::kForceShare);
  }
  fail_as<FileInUse>("{}: in use: {} holds a lock to read it; stop that one first, or {}", name,
                     describe_holder(fd), Remedy::kReadOnly);
}

void share_image_lock(int fd, const std::string& name, CoWriter holder) {
  int error = hold_permissions(fd, true);
  if (error == 0 && holder == CoWriter::kKeeper) error = hold(fd, kRoles, std::array{kKeeperRole});
  if (error != 0) fail_system(error, "{}: cannot lock it for writing", name);
}

void unlock_image(int fd) {
  struct flock all = byte_lock(F_UNLCK, 0);
  all.l_len = 0;
  fcntl(fd, F_OFD_SETLK, &all);
}

bool is_lockable(int fd, const std::string& name, bool for_writing) {
  // Where the file system has no locks, nobody holds one.
  if (struct flock any = byte_lock(F_RDLCK, kUses); fcntl(fd, F_OFD_GETLK, &any) != 0) return true;
  await_recovery(fd, name);
  return !others_hold(fd, kUses, kForbidden) && !others_hold(fd, kForbids, uses_of(for_writing));
}

bool has_locked_writer(int fd) { return other_holds(fd, kUses + kWrite); }

bool has_writer_of_user(int fd, uid_t user) {
  struct flock lock = byte_lock(F_RDLCK, kUsers + user);
  return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

}  // namespace diskport
