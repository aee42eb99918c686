#pragma once

#include "formats/block/disk.h"
#include "formats/image/probe.h"

namespace diskport {

struct PartDisk {
  std::string name;  // empty for a plain image
  std::shared_ptr<Disk> disk;
};

// An opened image or archive, as the disks that it offers.
struct OpenedImage {
  const Driver* driver = nullptr;  // of the top file
  std::vector<PartDisk> parts;
  std::optional<size_t> main_part;
  std::vector<FileId> files;        // all that it reads from
  Bitmaps bitmaps;                  // of the main part
  bool is_in_place_writer = false;  // the file is open for writing, so nobody else changes it
  std::string damage;               // what indexing found wrong, if anything
  bool may_have_wrong_bytes = false;
};

// May block, and for an archive may take long. Close each disk before dropping it.
Task<OpenedImage> open_image(const Location& location, const OpenOptions& options);

// Says in the log how much of a damaged image is there.
Task<> warn_of_damage(const OpenedImage& image, const std::string& name, bool salvage);

// How many of a disk's bytes damage has taken. Nobody is writing to it.
Task<uint64_t> count_lost_bytes(const Disk& disk);

}  // namespace diskport
