#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "io/base/endian.h"
#include "io/file/file.h"

namespace diskport::vma {

inline constexpr uint32_t kMagic = 0x564d4100;  // "VMA\0"
inline constexpr uint64_t kBlockSize = 4 * kKiB;
inline constexpr uint64_t kClusterSize = 64 * kKiB;
inline constexpr uint64_t kBlocksPerCluster = kClusterSize / kBlockSize;
// The header has this many slots for devices, and as many for configuration files. A device's ID is
// its slot, and ID 0 is never used.
inline constexpr size_t kHeaderSlots = 256;

using Uuid = std::array<uint8_t, 16>;
using Md5 = std::array<uint8_t, 16>;

struct Device {
  // Old archives store the guest's RAM as a device. It may have more or fewer clusters than its
  // size says.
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
  // Returns null if there is no device with that ID.
  const Device* find_device(uint8_t id) const {
    const auto found = std::ranges::lower_bound(devices, id, {}, &Device::id);
    return found != devices.end() && found->id == id ? &*found : nullptr;
  }

  Uuid uuid{};
  uint64_t created = 0;         // seconds since the epoch
  uint64_t size = 0;            // The extents start at this offset.
  std::vector<Device> devices;  // in the order of their IDs
  std::vector<ConfigFile> configs;
};

// Returns as much of the header as the file has, without validating it.
Task<ByteVector> read_header_bytes(File& file);
// Validates and parses those bytes. `file` is used only for its name, in errors.
Header parse_header(const File& file, ByteVector whole);

// Returns the MD5 digest. A header's checksum is computed with its own checksum field zeroed.
Md5 md5_of(ConstBytes bytes);

}  // namespace diskport::vma
