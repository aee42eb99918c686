#pragma once

#include <memory>
#include <string>

#include "formats/disk.h"

namespace diskport {

enum class DetectZeroes : uint8_t { kOff, kOn, kUnmap };

// How requests are applied to a disk.
struct ExportOptions {
  std::string description;
  uint64_t offset = 0;  // the export starts this far into the disk
  bool discard = true;  // trimming and zeroing may free storage
  DetectZeroes detect_zeroes = DetectZeroes::kOff;
  bool flush_every_write = false;
  bool allocation_depth = false;  // offer qemu:allocation-depth

  bool operator==(const ExportOptions&) const = default;
};

// What a client can learn of an export without its file being opened for serving.
struct ExportInfo {
  std::string name;
  uint64_t size = 0;
  bool is_writable = false;
  ExportOptions options;
};

// A disk as one client sees it. Its volume stays open while `disk` is held.
struct Export : ExportInfo {
  std::shared_ptr<Disk> disk;
};

}  // namespace diskport
