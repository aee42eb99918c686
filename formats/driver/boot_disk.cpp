#include "formats/driver/boot_disk.h"

#include <algorithm>

#include "io/base/parsing.h"

namespace diskport {
namespace {

// Returns the words of a line such as "boot: order=ide2;scsi0;net0", followed by those of the older
// "bootdisk: scsi0". Words such as "order" match no disk, so they do no harm.
std::vector<std::string_view> boot_order(std::string_view config) {
  std::vector<std::string_view> order;
  for (const std::string_view key : {"boot:", "bootdisk:"}) {
    for (const std::string_view line : split(config, "\r\n")) {
      if (line.starts_with('[')) break;  // a snapshot's section
      if (!line.starts_with(key)) continue;
      for (const std::string_view word : split(line, ":=;, \t")) order.push_back(word);
    }
  }
  return order;
}

bool is_real_disk(const PartInfo& part) {
  return part.is_disk && !part.name.starts_with("drive-efidisk") &&
         !part.name.starts_with("drive-tpmstate");
}

}  // namespace

std::optional<size_t> find_boot_disk(const std::vector<PartInfo>& parts, std::string_view config) {
  for (const std::string_view drive : boot_order(config)) {
    const auto named = std::ranges::find(parts, "drive-" + std::string(drive), &PartInfo::name);
    if (named != parts.end() && is_real_disk(*named)) return named - parts.begin();
  }
  const auto first = std::ranges::find_if(parts, is_real_disk);
  if (first == parts.end()) return std::nullopt;
  return first - parts.begin();
}

}  // namespace diskport
