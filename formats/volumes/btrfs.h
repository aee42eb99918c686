#pragma once

#include "formats/volumes/disk_range.h"

namespace diskport {

// Gives a btrfs file system a new, random ID, by changing only its first superblock. A kernel takes
// all devices with one ID for one file system, so it could mix up a backup with its original.
// Fails with ENOTSUP if the file system has other devices or an unusual checksum.
// REQUIRES: the volume's writes go to a temporary overlay.
Task<> give_btrfs_new_id(const DiskRange& volume);

}  // namespace diskport
