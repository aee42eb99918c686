// Restoring a disk while it is in use.
#pragma once

#include "formats/image/restore_source.h"
#include "formats/jobs/job.h"

namespace diskport {

struct RestoreTargets {
  struct Target {
    std::string part;  // Empty unless the targets are in a directory.
    std::filesystem::path path;
    bool is_main = false;
  };

  std::vector<Target> targets;
  // This keeps the source open until the targets have been opened. It is null if none needs it.
  std::shared_ptr<const RestoreSource::Opened> source;
};

// Whether a target stands for a directory, which need not exist yet.
bool restores_all_disks(const std::filesystem::path& target);

// Finds the targets that an earlier run has left, or creates them if `file` is writable. Fails for
// a file that has not come from this source. `part` chooses the disk for a target that is no
// directory. May block.
Task<RestoreTargets> prepare_restore(RestoreSource& source, std::filesystem::path target,
                                     std::string part, FileOptions file);

// Copies the source into the image, and then drops it. What clients have just read is stored first,
// and the job waits while one of them waits for the source. Throws Damage at the end if some of the
// source is lost.
// REQUIRES: `image.top->restoring` is set.
Task<> finish_restore(Job& job, const OpenedImage& image);

}  // namespace diskport
