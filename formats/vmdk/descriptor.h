// The text that lists the extents of a VMDK and names its parent. It is a file of its own, or is
// embedded in the only extent.
#pragma once

#include <map>

#include "formats/driver/driver.h"

namespace diskport::vmdk {

inline constexpr uint64_t kMaxDescriptorSize = kMiB;
// Each extent takes a file descriptor. A disk that is split into 2 GiB can have up to 16 TiB.
inline constexpr size_t kMaxExtents = 8192;

struct ExtentLine {
  enum Type : uint8_t { kFlat, kSparse, kZero, kNoAccess };

  bool has_file() const { return type == kFlat || type == kSparse; }

  Type type = kZero;
  uint64_t size = 0;
  std::string file_name{};
  HostOffset offset{};  // of a flat extent in its file
};

struct Descriptor {
  // Whether a file that starts with `head` is a descriptor, whatever its first line.
  static bool is_start(ConstBytes head);
  // Fails unless each line is understood, since one extent left out would shift the disk.
  static Descriptor parse(const File& file, std::string_view stored);

  // Returns "" if the key is missing. `key` is in lower case.
  std::string value(const std::string& key) const;
  uint64_t disk_size() const;
  std::vector<std::string> ids() const;
  std::optional<ParentLink> parent() const;

  std::vector<ExtentLine> extents;
  std::map<std::string, std::string> values;
};

}  // namespace diskport::vmdk
