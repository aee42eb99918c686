// A fixed VHD is a raw disk and a footer. Any other has a copy of the footer, a header, a block
// allocation table (BAT), the blocks and the footer. A block starts with a bitmap of its sectors.
#pragma once

#include <array>

#include "formats/driver/driver.h"

namespace diskport::vhd {

inline constexpr std::string_view kFooterCookie = "conectix";
inline constexpr uint32_t kUnallocatedBlock = 0xffffffff;

using Uuid = std::array<uint8_t, 16>;

struct Footer {
  enum Type : uint8_t { kFixed = 2, kDynamic = 3, kDifferencing = 4 };

  bool is_intact() const;
  uint64_t geometry_size() const;
  uint64_t disk_size() const;
  bool is_misread_by_qemu() const;
  bool is_of_xen() const { return as_text(creator).starts_with("tap"); }
  // The first version of Xen's tapdisk counted the bits of a byte from the other end.
  bool has_reversed_bitmaps() const { return is_of_xen() && creator_version == 1; }

  std::array<uint8_t, 8> cookie;
  Be32 features;
  Be32 version;
  Be64 header_offset;
  Be32 created;
  std::array<uint8_t, 4> creator;
  Be32 creator_version;
  Be32 creator_system;
  Be64 original_size;
  Be64 current_size;
  Be16 cylinders;
  uint8_t heads;
  uint8_t sectors_per_track;
  Be32 type;
  Be32 checksum;
  Uuid uuid;
  uint8_t has_saved_state;
  uint8_t is_hidden;  // Only Xen uses this.
  std::array<uint8_t, 426> reserved;
};
static_assert(sizeof(Footer) == 512);

struct ParentLocator {
  std::array<uint8_t, 4> platform;
  Be32 space;
  Be32 length;
  Be32 reserved;
  Be64 offset;
};

struct DynamicHeader {
  uint64_t bitmap_size() const {
    return align_up(divide_up(block_size / kSectorSize, 8), kSectorSize);
  }

  std::array<uint8_t, 8> cookie;
  Be64 unused_offset;
  Be64 bat_offset;
  Be32 version;
  Be32 bat_entries;
  Be32 block_size;
  Be32 checksum;
  Uuid parent_uuid;
  Be32 parent_modified;
  Be32 reserved;
  std::array<uint8_t, 512> parent_name;
  std::array<ParentLocator, 8> locators;
  std::array<uint8_t, 256> padding;
};
static_assert(sizeof(DynamicHeader) == 1024);

// Returns the footer in the last 512 bytes of a file, intact or not. Old ones lack their last byte.
std::optional<Footer> footer_in(ConstBytes tail);

// These fail unless the result is sound.
// Returns nothing for a fixed disk whose file has no known size yet.
Task<std::optional<Footer>> read_footer(File& file);
Task<DynamicHeader> read_dynamic_header(File& file, const Footer& footer);
Task<ParentLink> read_parent_link(File& file, const DynamicHeader& header);

// Fails if Xen's map of full blocks, which follows the BAT, has the hash of a key.
Task<> require_not_encrypted(File& file, const DynamicHeader& header);
// Whether the file has zeros where its footer should be, as an unfinished download does. Any part
// of its data may then be zeros too.
Task<bool> has_zeroed_end(File& file, const Footer& footer, const DynamicHeader& header);

}  // namespace diskport::vhd
