#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "formats/block/dirty_bitmap.h"
#include "formats/block/disk.h"
#include "io/file/location.h"

namespace diskport {

// Whether a write of nothing but zeros is turned into zeroing, and whether that may free storage.
enum class DetectZeroes : uint8_t { kOff, kOn, kUnmap };

// How requests are applied to a disk.
struct ExportOptions {
  std::string description;
  uint64_t offset = 0;           // The export starts this far into the disk.
  std::optional<uint64_t> size;  // Without this, the export reaches to the end of the disk.
  bool discard = true;           // Trimming and zeroing may free storage.
  DetectZeroes detect_zeroes = DetectZeroes::kOff;
  bool flush_every_write = false;
  bool pad_to_sector = false;     // A read-only disk is padded with zeros to a whole sector.
  bool allocation_depth = false;  // Clients are offered the qemu:allocation-depth context.
};

inline constexpr uint64_t kUnknownExportSize = UINT64_MAX;

// What a client is told about an export. Holding this keeps no image open.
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
  const void* image = nullptr;  // See OpenedImage::identity().
  std::string content{};        // It is the same for the same bytes, even in another process.
  // This is set for an export of a directory.
  struct Origin {
    LocationPtr file;
    std::string way;  // The settings that decide which bytes it may show.
  } origin{};
};

}  // namespace diskport
