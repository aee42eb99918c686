#pragma once

#include "formats/vhdx/header.h"
#include "io/base/host_range.h"

namespace diskport::vhdx {

// What the region table and the metadata region say.
struct Metadata {
  // A chunk is the part of the disk that one sector bitmap covers. In the BAT, the entries of its
  // blocks are followed by the entry of its bitmap.
  uint64_t chunk_size() const { return kAlignment * 8 * sector_size; }
  HostOffset block_entry(GuestOffset offset) const {
    return bat.offset +
           (((offset.value() / block_size) + (offset.value() / chunk_size())) * sizeof(Le64));
  }
  HostOffset bitmap_entry(GuestOffset offset) const {
    return block_entry(offset.aligned_down(chunk_size())) +
           (chunk_size() / block_size * sizeof(Le64));
  }

  HostRange bat{};
  HostRange region{};  // of the metadata itself
  uint64_t disk_size = 0;
  uint64_t block_size = 0;
  uint64_t sector_size = 0;
  bool is_fixed = false;
  std::optional<ParentLink> parent;
};

// Fails unless the result is sound, and the BAT covers the disk.
// REQUIRES: the file's log has been replayed.
Task<Metadata> read_regions(File& file);

}  // namespace diskport::vhdx
