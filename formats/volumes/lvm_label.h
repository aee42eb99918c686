// What LVM2 stores on a physical volume: a label, which points to metadata areas, each of which
// holds a text that describes the whole volume group.
#pragma once

#include "formats/volumes/disk_range.h"

namespace diskport::lvm {

struct Label {
  std::string id;  // of the physical volume, without hyphens
  // The text of each area that is intact. There is none if the physical volume is in no group, or
  // leaves the metadata to others.
  std::vector<std::string> texts;
  std::string problem;  // What is wrong with one of the other areas, or empty.
};

// Fails if the volume has no valid label.
Task<Label> read_label(const DiskRange& volume);

uint32_t checksum_of(ConstBytes bytes);

}  // namespace diskport::lvm
