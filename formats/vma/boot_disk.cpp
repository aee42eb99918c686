#include "formats/vma/boot_disk.h"

#include <algorithm>

#include "io/base/parsing.h"

namespace diskport::vma {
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

bool is_real_disk(const Device& device) {
  return !device.is_vm_state() && !device.name.starts_with("drive-efidisk") &&
         !device.name.starts_with("drive-tpmstate");
}

}  // namespace

std::optional<size_t> find_boot_disk(const Header& header) {
  const std::vector<Device>& devices = header.devices;
  const auto config = std::ranges::find(header.configs, "qemu-server.conf", &ConfigFile::name);
  if (config != header.configs.end()) {
    for (const std::string_view drive : boot_order(config->content)) {
      const auto named = std::ranges::find(devices, "drive-" + std::string(drive), &Device::name);
      if (named != devices.end() && is_real_disk(*named)) return named - devices.begin();
    }
  }
  const auto first = std::ranges::find_if(devices, is_real_disk);
  if (first == devices.end()) return std::nullopt;
  return first - devices.begin();
}

}  // namespace diskport::vma
