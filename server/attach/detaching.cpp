#include "server/attach/detaching.h"

#include <fcntl.h>

#include "io/error.h"
#include "server/attach/sysfs.h"

namespace diskport {
namespace {

// Each partition has a page cache of its own. Returns 0, or the errno value of a failed flush.
int flush_device_and_partitions(const std::filesystem::path& device) {
  std::vector<std::filesystem::path> nodes = partition_paths(device);
  nodes.push_back(device);
  int error = 0;
  for (const std::filesystem::path& node : nodes) {
    const UniqueFd fd(open(node.c_str(), O_RDONLY | O_CLOEXEC));
    if (fd && fsync(fd.get()) != 0) error = errno;
  }
  return error;
}

}  // namespace

std::vector<Holder> detach_unless_held(const Attachment& attachment) {
  const std::filesystem::path device = attachment.device();
  if (!attachment.is_current()) return {};
  if (std::vector<Holder> holders = find_holders(device); !holders.empty()) return holders;
  // The claim finds the holders that nothing lists, and keeps new ones away until the end.
  const UniqueFd claim(open(device.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  if (!claim && errno == EBUSY) {
    return {{"a program or a lazily unmounted file system that has claimed it", ""}};
  }
  const int error = attachment.is_read_only() ? 0 : flush_device_and_partitions(device);
  disconnect_device(attachment);
  if (error != 0)
    fail_system(error, "{}: it is detached, but its last writes may be lost", device.native());
  return {};
}

void flush_through(const Attachment& attachment, const std::vector<Holder>& holders) {
  for (const Holder& holder : holders) {
    const UniqueFd root(open(holder.mount_point.c_str(), O_RDONLY | O_CLOEXEC));
    if (root) syncfs(root.get());
  }
  flush_device_and_partitions(attachment.device());
}

}  // namespace diskport
