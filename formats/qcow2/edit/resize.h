#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// Fails if the L1 table would be larger than QEMU takes.
uint32_t l1_entries_for(const Header& header, uint64_t disk_size, const File& file);

// The two steps of growing a disk. Each is atomic.
Task<> grow_tables(const ImageFiles& files, uint64_t size);
Task<> set_disk_size(File& file, uint64_t size);

}  // namespace diskport::qcow2
