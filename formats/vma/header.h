#pragma once

#include <array>
#include <string>
#include <vector>

#include "io/base/endian.h"
#include "io/file/file.h"

namespace diskport::vma {

inline constexpr uint32_t kMagic = 0x564d4100;  // "VMA\0"
inline constexpr uint64_t kBlockSize = 4 * kKiB;
inline constexpr uint64_t kClusterSize = 64 * kKiB;

using Uuid = std::array<uint8_t, 16>;
using Md5 = std::array<uint8_t, 16>;

struct Device {
  // The RAM of old archives. It may list more or fewer clusters than its size says.
  bool is_vm_state() const { return name == "vmstate"; }
  uint64_t clusters() const { return divide_up(size, kClusterSize); }

  uint8_t id = 0;
  std::string name;
  uint64_t size = 0;
};

struct ConfigFile {
  std::string name;
  std::string content;
};

struct Header {
  Uuid uuid{};
  uint64_t created = 0;  // seconds since the epoch
  uint64_t size = 0;     // the extents start here
  std::vector<Device> devices;
  std::vector<ConfigFile> configs;
};

// As much of the header as there is, unchecked.
Task<ByteVector> read_header_bytes(File& file);
// `file` is for the error.
Header parse_header(const File& file, ByteVector whole);

// The checksum of headers, taken with their own checksum field as zeros.
Md5 md5_of(ConstBytes bytes);

}  // namespace diskport::vma
