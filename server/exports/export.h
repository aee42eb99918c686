#pragma once

#include <memory>
#include <string>

#include "formats/block/dirty_bitmap.h"
#include "formats/block/disk.h"

namespace diskport {

enum class DetectZeroes : uint8_t { kOff, kOn, kUnmap };

// How requests are applied to a disk.
struct ExportOptions {
  std::string description;
  uint64_t offset = 0;  // the export starts this far into the disk
  bool discard = true;  // trimming and zeroing may free storage
  DetectZeroes detect_zeroes = DetectZeroes::kOff;
  bool flush_every_write = false;
  bool pad_to_sector = false;     // a read-only disk ends in zeros up to a whole sector
  bool allocation_depth = false;  // offer qemu:allocation-depth
};

inline constexpr uint64_t kUnknownExportSize = UINT64_MAX;

// What a client can learn of an export without its file being opened for serving.
struct ExportInfo {
  std::string name;
  uint64_t size = 0;
  bool is_writable = false;
  ExportOptions options;
  Bitmaps bitmaps;
};

// A disk as one client sees it. Its image stays open while `disk` is held.
struct Export : ExportInfo {
  std::shared_ptr<Disk> disk;
};

}  // namespace diskport
