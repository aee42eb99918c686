// Edits the persistent bitmaps of an image that nobody is serving. Each edit is atomic, unless the
// storage is full. A crash can then leave a bitmap partly cleared, or lose all bitmaps if one was
// being removed.
#pragma once

#include "formats/qcow2/edit/rewrite.h"

namespace diskport::qcow2 {

// A granularity of 0 selects QEMU's default: the cluster size, clamped to between 4 and 64 KiB.
// REQUIRES: `granularity` is 0, or a power of two from 512 bytes to 2 GiB.
Task<> add_bitmap(File& file, std::string name, uint64_t granularity);
Task<> remove_bitmap(File& file, std::string name);
Task<> clear_bitmap(File& file, std::string name);
Task<> set_bitmap_enabled(File& file, std::string name, bool enabled);

enum class Refit : uint8_t { kKeepBits, kMarkAllDirty };

// Stores new bitmap tables for a disk of `disk_size` bytes. With kMarkAllDirty, the enabled bitmaps
// become all dirty. Inconsistent bitmaps are left as they are.
// REQUIRES: the size in rewrite.header() has not been changed yet.
Task<> refit_bitmaps(Rewrite& rewrite, uint64_t disk_size, Refit refit);
// Makes the enabled bitmaps all dirty by overwriting their tables. Does not sync.
Task<> mark_all_dirty_in_place(Rewrite& rewrite);

}  // namespace diskport::qcow2
