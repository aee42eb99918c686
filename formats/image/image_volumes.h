// The volumes of an opened image, and choosing one of them.
#pragma once

#include "formats/image/opened_image.h"
#include "formats/volumes/volume.h"

namespace diskport {

// The volume that the user has asked for, by its name or as a partition of some disk.
struct VolumeChoice {
  bool is_made() const { return !name.empty() || partition != 0; }

  std::string name{};
  unsigned partition = 0;
  std::string part{};  // The disk that has the partition. Empty for the main disk.
};

// Fails if the image has only other parts, as a saved guest does. `path` is for the message.
void require_disks(const OpenedImage& image, const std::string& path);

// Reads the tables at the first call, and later returns the same tree, which lives as long as the
// image. Thread-safe.
Task<const VolumeTree*> volumes_of(const OpenedImage& image);

// Returns the volume, which has a range. Otherwise it fails, and names those that have one. `path`
// is for messages.
// REQUIRES: the choice is made.
Task<const Volume*> choose_volume(const OpenedImage& image, const VolumeChoice& choice,
                                  const std::string& path);

}  // namespace diskport
