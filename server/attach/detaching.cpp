#include "server/attach/detaching.h"

#include <fcntl.h>
#include <sys/wait.h>

#include <algorithm>
#include <sstream>

#include "io/base/error.h"
#include "server/attach/sysfs.h"

namespace diskport {
namespace {

using Paths = std::vector<std::filesystem::path>;

// Opens each path and syncs it with `sync`. Returns 0, or the errno value of a failure. A child
// process does the waiting, because a server that waits for its own device cannot be killed.
int sync_each(const Paths& paths, int (*sync)(int)) {
  const pid_t child = fork();
  if (child < 0) return errno;
  if (child == 0) {
    closefrom(STDERR_FILENO + 1);
    int error = 0;
    for (const std::filesystem::path& path : paths) {
      const UniqueFd fd(open(path.c_str(), O_RDONLY));
      if (fd && sync(fd.get()) != 0) error = errno;
    }
    _exit(error);
  }
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0) return errno;
  return WIFEXITED(status) ? WEXITSTATUS(status) : EINTR;
}

// Each partition has a page cache of its own.
int flush_device_and_partitions(const std::filesystem::path& device) {
  Paths nodes = partition_paths(device);
  nodes.push_back(device);
  return sync_each(nodes, fsync);
}

uint64_t sectors_written(const std::filesystem::path& device) {
  constexpr int kSectorsWrittenField = 7;
  std::istringstream counters(block_attribute(device, "stat"));
  uint64_t counter = 0;
  for (int field = 0; field < kSectorsWrittenField; ++field) counters >> counter;
  return counter;
}

}  // namespace

std::vector<Holder> detach_unless_held(const Attachment& attachment) {
  constexpr int kMaxFlushes = 10;
  const std::filesystem::path device = attachment.device();
  if (!attachment.is_current()) return {};
  provide_node(device);
  // A partition that had no node could not be flushed.
  std::ranges::for_each(partition_paths(device), provide_node);
  if (std::vector<Holder> holders = find_holders(device); !holders.empty()) return holders;
  // An exclusive open fails if there is a holder that find_holders() cannot see. It also prevents
  // new mounts until the device has been disconnected.
  const UniqueFd claim(open(device.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  if (!claim && errno == EBUSY) return {unknown_holder()};

  // A process can still open the device and write to it. So flush until a flush has found nothing
  // to write.
  int error = 0;
  for (int flushes = 1;; ++flushes) {
    const uint64_t before = sectors_written(device);
    error = flush_device_and_partitions(device);
    if (error != 0 || sectors_written(device) == before) break;
    if (std::vector<Holder> holders = find_holders(device); !holders.empty()) return holders;
    if (flushes == kMaxFlushes) return {{"a program that keeps writing to it", ""}};
  }
  const bool may_have_lost_writes = error != 0 && !attachment.is_read_only();
  disconnect_device(attachment);
  if (may_have_lost_writes)
    fail_system(error, "{}: it is detached, but its last writes may be lost", device.native());
  return {};
}

void flush_through(const Attachment& attachment, const std::vector<Holder>& holders) {
  Paths mount_points(holders.size());
  std::ranges::transform(holders, mount_points.begin(), &Holder::mount_point);
  sync_each(mount_points, syncfs);
  flush_device_and_partitions(attachment.device());
}

}  // namespace diskport
