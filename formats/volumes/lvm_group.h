// Puts volume groups together from their physical volumes.
#pragma once

#include <map>

#include "formats/volumes/volume.h"

namespace diskport::lvm {

class GroupFinder {
 public:
  // Reads the label and the metadata, and records any damage in `volume`.
  // REQUIRES: the volume has a range, and stays where it is until finish() has returned.
  Task<> add(Volume& volume);

  // Returns the groups, whose volumes have no content yet, and tells each physical volume its
  // group. A group whose name is among `taken_names`, or is another's, gets its ID appended.
  std::vector<VolumeGroup> finish(std::vector<std::string> taken_names) const;

 private:
  struct Metadata {
    uint64_t sequence_number = 0;
    std::string text;
    Volume* source = nullptr;
  };

  void keep_if_newer(std::string text, Volume& source);

  std::multimap<std::string, Volume*> physical_volumes_;  // by their IDs
  std::map<std::string, Metadata> newest_;                // by the group's ID
};

}  // namespace diskport::lvm
