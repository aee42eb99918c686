#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// These limits are QEMU's.
inline constexpr uint32_t kMaxBitmaps = 65535;
inline constexpr uint32_t kMaxBitmapNameSize = 1023;
inline constexpr uint64_t kMaxBitmapDirectoryBytes = 64 * kMiB;

// QEMU's limit on the bits of one bitmap, in bytes.
inline constexpr uint64_t kMaxBitmapBytes = 512 * kMiB;

// An entry of a bitmap table is the offset of a cluster of bits, or one of these two values, which
// stand for a cluster of all zeros and one of all ones.
inline constexpr uint64_t kAllClean = 0;
inline constexpr uint64_t kAllDirty = 1;

struct BitmapsExtension {
  Be32 count{};
  Be32 reserved{};
  Be64 directory_size{};
  Be64 directory_offset{};
};
static_assert(sizeof(BitmapsExtension) == 24);

// The fixed part of an entry of the bitmap directory. The extra data and the name follow it.
struct BitmapFields {
  static constexpr uint32_t kInUse = 1;    // the stored bits may be out of date
  static constexpr uint32_t kEnabled = 2;  // "auto" in the specification
  static constexpr uint32_t kExtraIsCompatible = 4;
  static constexpr uint8_t kDirtyTracking = 1;

  Be64 table_offset{};
  Be32 table_entries{};
  Be32 flags{};
  uint8_t type = kDirtyTracking;
  uint8_t granularity_bits = 0;
  Be16 name_size{};
  Be32 extra_size{};
};
static_assert(sizeof(BitmapFields) == 24);

struct Bitmap : BitmapFields {
  bool has(uint32_t flag) const { return (flags & flag) != 0; }
  uint64_t granularity() const { return uint64_t{1} << granularity_bits; }
  // Returns whether it has unknown extra data that forbids using it.
  bool is_foreign() const { return !extra.empty() && !has(kExtraIsCompatible); }
  uint64_t bytes_for(uint64_t disk_size) const {
    return divide_up(divide_up(disk_size, granularity()), 8);
  }
  HostRange table() const { return {HostOffset(table_offset), table_entries * sizeof(Be64)}; }

  ByteVector extra;
  std::string name;
};

struct BitmapDirectory {
  HostRange place;
  std::vector<Bitmap> bitmaps;
};

// Returns how many bitmaps the header says that there are.
uint32_t count_bitmaps(const Header& header);

// Returns an empty directory if there are no bitmaps, or if a program that does not know bitmaps
// has written to the image and so cleared kBitmapsConsistent.
Task<BitmapDirectory> read_bitmap_directory(File& file, const Header& header);

ByteVector encode_bitmap_directory(std::vector<Bitmap> bitmaps);

// Fails unless the bitmap is usable and consistent, and its table is valid for the size of the
// disk.
Task<std::vector<Be64>> read_bitmap_table(File& file, const Header& header, const Bitmap& bitmap);

}  // namespace diskport::qcow2
