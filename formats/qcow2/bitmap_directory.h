#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

inline constexpr uint32_t kMaxBitmaps = 65535;
inline constexpr uint32_t kMaxBitmapNameSize = 1023;
inline constexpr uint64_t kMaxBitmapDirectoryBytes = 64 * kMiB;

struct BitmapsExtension {
  Be32 count{};
  Be32 reserved{};
  Be64 directory_size{};
  Be64 directory_offset{};
};
static_assert(sizeof(BitmapsExtension) == 24);

struct BitmapFields {
  static constexpr uint32_t kInUse = 1;
  static constexpr uint32_t kEnabled = 2;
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
  HostRange table() const { return {HostOffset(table_offset), table_entries * sizeof(Be64)}; }

  ByteVector extra;
  std::string name;
};

struct BitmapDirectory {
  HostRange place;
  std::vector<Bitmap> bitmaps;
};

// Empty also if a program that knows no bitmaps has written to the image, which voids them.
Task<BitmapDirectory> read_bitmap_directory(File& file, const Header& header);

}  // namespace diskport::qcow2
