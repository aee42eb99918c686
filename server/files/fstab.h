#pragma once

#include <map>
#include <set>
#include "server/mount/mounter.h"

namespace diskport {

struct FstabEntry {
  // Returns "" for an option that has no value, and nothing for one that is not there.
  std::optional<std::string> option(std::string_view name) const;
  bool is_bind() const { return option("bind") || option("rbind"); }
  // Whether it is swap, or a file system whose files do not outlive the guest's memory.
  bool is_volatile() const;
  // Whether the other has to be mounted first.
  bool rests_on(const FstabEntry& other) const;

  std::string device;
  std::string directory;
  std::string type;
  std::string options;
};

// A Linux guest's table of mounts, and the volumes that it means.
class Fstab {
 public:
  // Lines that Linux could not mount are left out, and it fails only if there are too many. `root`
  // has this fstab, and is one of `volumes`, which must outlive this.
  Fstab(std::string_view fstab, std::string_view crypttab, std::span<const MountOutcome> volumes,
        const MountOutcome& root);

  // Those on which others are mounted come first.
  const std::vector<FstabEntry>& entries() const { return entries_; }
  // Returns null if there is no entry for "/".
  const FstabEntry* root_entry() const;
  // Returns the volumes that the entry's device may be. There can be several if it is named for the
  // order of the disks, or if volumes are copies of each other.
  std::vector<const MountOutcome*> volumes_for(const FstabEntry& entry) const;

 private:
  using Volumes = std::vector<const MountOutcome*>;

  Volumes named_for_good(std::string_view device) const;
  Volumes named_by_order(const FstabEntry& entry) const;

  std::span<const MountOutcome> volumes_;
  const MountOutcome* root_;
  std::vector<FstabEntry> entries_;
  std::map<std::string, std::string, std::less<>>
      unlocked_;                         // From /dev/mapper/NAME to its device.
  std::set<const MountOutcome*> named_;  // Those that some entry names for good.
  // The disks, such as "b" for /dev/sdb1, whose entries each volume fits.
  std::map<const MountOutcome*, std::set<std::string>> possible_disks_;
};

}  // namespace diskport
