#include "io/local/storage_traits.h"

#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>

#include "io/base/error.h"

namespace diskport {
namespace {

constexpr std::array<uint32_t, 6> kLocalFileSystems{EXT4_SUPER_MAGIC,  XFS_SUPER_MAGIC,
                                                    BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,
                                                    TMPFS_MAGIC,       RAMFS_MAGIC};

bool has_write_zeroes(dev_t device) {
  // A partition has no queue of its own, and shares that of its disk.
  for (const char* queue : {"queue", "../queue"}) {
    std::ifstream limit(fmt::format("/sys/dev/block/{}:{}/{}/write_zeroes_max_bytes", major(device),
                                    minor(device), queue));
    if (uint64_t bytes = 0; limit >> bytes) return bytes != 0;
  }
  return false;
}

// XFS empties the page cache in whole extents of its realtime device, which can be up to 1 GiB.
// overlayfs passes the question on to the file beneath it.
bool is_xfs_realtime(int fd, uint32_t file_system_type) {
  if (file_system_type != XFS_SUPER_MAGIC && file_system_type != OVERLAYFS_SUPER_MAGIC)
    return false;
  fsxattr attributes{};
  return ioctl(fd, FS_IOC_FSGETXATTR, &attributes) == 0 &&
         (attributes.fsx_xflags & FS_XFLAG_REALTIME) != 0;
}

}  // namespace

StorageTraits StorageTraits::of(int fd, const std::string& name) {
  struct stat status{};
  struct statfs file_system{};
  if (fstat(fd, &status) != 0 || fstatfs(fd, &file_system) != 0) {
    fail_system(errno, "{}: cannot examine it", name);
  }
  if (S_ISBLK(status.st_mode)) {
    int sector_size = 0;
    ioctl(fd, BLKSSZGET, &sector_size);
    return {.id = status.st_rdev,
            .is_device = true,
            .is_local = true,
            .can_zero = has_write_zeroes(status.st_rdev),
            .clearing_unit = static_cast<uint64_t>(std::max(sector_size, getpagesize()))};
  }
  const auto type = static_cast<uint32_t>(file_system.f_type);
  const bool is_local = std::ranges::count(kLocalFileSystems, type) != 0;
  // XFS zeroes the cached pages of whole blocks, which a reply that has been spliced would show.
  const bool clears_exactly = is_local && type != XFS_SUPER_MAGIC;
  const auto block_size = static_cast<uint64_t>(is_local ? file_system.f_bsize : 0);
  return {
      .id = status.st_dev,
      .is_in_memory = type == TMPFS_MAGIC || type == RAMFS_MAGIC,
      .is_local = is_local,
      .has_reliable_holes = is_local || type == NFS_SUPER_MAGIC || type == OVERLAYFS_SUPER_MAGIC,
      .can_splice = !is_xfs_realtime(fd, type),
      .clearing_unit = clears_exactly ? 1 : std::max<uint64_t>(block_size, getpagesize())};
}

}  // namespace diskport
