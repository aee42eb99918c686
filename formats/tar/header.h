// A tar archive is a series of 512-byte headers, each followed by its data. Long names, large sizes
// and the maps of sparse files are in extra members before the one that they apply to.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "io/base/bytes.h"

namespace diskport::tar {

inline constexpr uint64_t kBlockSize = 512;

// Returns the number in a field, which is in octal or in GNU's base 256. Returns nothing if it is
// invalid or absurd.
std::optional<uint64_t> number_in(ConstBytes field);

struct SparseEntry {
  std::array<uint8_t, 12> start;
  std::array<uint8_t, 12> length;
};

// GNU's own format has this where POSIX has the prefix of the name.
struct GnuFields {
  std::array<uint8_t, 41> times_and_volume;
  std::array<SparseEntry, 4> sparse;
  uint8_t has_more_sparse;
  std::array<uint8_t, 12> real_size;
};

struct SparseBlock {
  std::array<SparseEntry, 21> sparse;
  uint8_t has_more_sparse;
  std::array<uint8_t, 7> padding;
};

struct Header {
  enum Type : uint8_t {
    kOldFile = 0,
    kFile = '0',
    kHardLink = '1',
    kContiguousFile = '7',
    kLongLink = 'K',
    kLongName = 'L',
    kContinuation = 'M',
    kSparseFile = 'S',
    kPaxRecords = 'x',
  };

  bool has_right_checksum() const;
  std::string full_name() const;

  std::array<uint8_t, 100> name;
  std::array<uint8_t, 24> mode_and_owner;
  std::array<uint8_t, 12> size;
  std::array<uint8_t, 12> modified;
  std::array<uint8_t, 8> checksum;
  uint8_t type;
  std::array<uint8_t, 100> link;
  std::array<uint8_t, 6> magic;  // "ustar", and then a NUL for POSIX or a space for GNU
  std::array<uint8_t, 82> version_and_device;
  std::array<uint8_t, 155> prefix;
  std::array<uint8_t, 12> padding;
};
static_assert(sizeof(Header) == kBlockSize && sizeof(SparseBlock) == kBlockSize);

}  // namespace diskport::tar
