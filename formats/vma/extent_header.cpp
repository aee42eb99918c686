#include "formats/vma/extent_header.h"

#include <bit>

namespace diskport::vma {

std::string_view ExtentHeader::fault(const Header& archive) const {
  if (as_text(magic) != kExtentMagic) return "is missing";
  if (uuid != archive.uuid) return "has another archive's UUID";
  ExtentHeader summed = *this;
  summed.md5 = {};
  if (md5_of(bytes_of(summed)) != md5) return "fails its MD5 checksum";
  int blocks = 0;
  for (const Slot& slot : slots) {
    if (slot.device == 0) continue;
    const Device* device = archive.find_device(slot.device);
    if (device == nullptr) return "names a disk that the archive does not have";
    if (slot.cluster >= device->clusters() && !device->is_vm_state()) {
      return "lists a cluster past the end of its disk";
    }
    blocks += std::popcount(slot.mask.value());
  }
  return blocks == block_count ? "" : "has a block count that its masks contradict";
}

}  // namespace diskport::vma
