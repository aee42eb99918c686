// Dropping the oldest backups of a directory. May block.
#pragma once

#include "formats/block/disk.h"
#include "formats/image/open_options.h"
#include "formats/jobs/backup_folder.h"

namespace diskport {

struct MergeOptions {
  OpenOptions open;                                   // For the backups.
  std::map<std::string, std::string> format_options;  // For one that has to be written anew.
  bool compresses = false;
  uint64_t rate = 0;
};

// Merges the oldest backup into the next until `keep` are left, and appends the names that are gone
// to `dropped`. It first finishes a merge that was interrupted. At every moment, each file that is
// named as a backup reads as that backup.
// REQUIRES: `keep` is not 0.
Task<> drop_oldest_backups(const BackupFolder& folder, size_t keep, const MergeOptions& options,
                           std::vector<std::string>& dropped);

// Writes all that an overlay holds into its backing file, and closes that. What the overlay shows
// stays the same throughout, even if the power fails.
// REQUIRES: `overlay` has been opened without its backing file, and is as large as `base`.
Task<> commit_overlay(Disk& overlay, std::shared_ptr<Disk> base, bool compresses, uint64_t rate);

}  // namespace diskport
