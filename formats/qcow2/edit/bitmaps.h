// Persistent bitmaps of an image that nobody is serving. Each change is atomic, unless the storage
// is full. A crash can then leave a bitmap partly cleared, or during a removal void all of them.
#pragma once

#include "formats/qcow2/edit/rewrite.h"

namespace diskport::qcow2 {

// A granularity of 0 stands for QEMU's choice: the cluster size, kept within 4 KiB and 64 KiB.
Task<> add_bitmap(File& file, std::string name, uint64_t granularity);
Task<> remove_bitmap(File& file, std::string name);
Task<> clear_bitmap(File& file, std::string name);
Task<> set_bitmap_enabled(File& file, std::string name, bool enabled);

enum class Refit : uint8_t { kKeepBits, kMarkAllDirty };

// Fits the bitmaps to a disk that is about to have `disk_size`.
Task<> refit_bitmaps(Rewrite& rewrite, uint64_t disk_size, Refit refit);
// Makes the enabled bitmaps say that all has changed, with no new space. It does not sync.
Task<> mark_all_dirty_in_place(Rewrite& rewrite);

}  // namespace diskport::qcow2
