#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// Returns how many L1 entries a disk of this size needs. Fails if that is more than QEMU accepts.
uint32_t l1_entries_for(const Header& header, uint64_t disk_size, const File& file);

// A disk grows in two steps, each of them atomic. The first enlarges the L1 table and any data
// file, and leaves the disk's size as it is.
Task<> grow_tables(const ImageFiles& files, uint64_t size);
// The second changes the size in the header.
// REQUIRES: grow_tables() has succeeded for this size, and the new range reads as zeros.
Task<> set_disk_size(File& file, uint64_t size);

}  // namespace diskport::qcow2
