#pragma once

#include "formats/driver/driver.h"

namespace diskport {

// The part of a Proxmox backup that has the guest's configuration.
inline constexpr std::string_view kProxmoxConfigName = "qemu-server.conf";

// Returns the part from which a Proxmox guest boots. If `config` names none, that is the first disk
// which does not just hold firmware state. Returns nothing if there is no such disk.
std::optional<size_t> find_boot_disk(const std::vector<PartInfo>& parts, std::string_view config);

}  // namespace diskport
