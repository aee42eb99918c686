#pragma once

#include "formats/disk.h"
#include "formats/layers.h"

namespace diskport {

// An opened image or archive, as the disks that it offers.
struct Volume {
  struct Part {
    std::string name;  // empty for a plain image
    std::shared_ptr<Disk> disk;
  };

  std::string_view format;
  std::vector<Part> parts;
  std::optional<size_t> main_part;
};

// May block, and for an archive may take long. Close each disk before dropping it.
Task<Volume> open_volume(const FileLocation& location, const OpenOptions& options);

}  // namespace diskport
