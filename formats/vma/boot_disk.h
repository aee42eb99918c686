#pragma once

#include <optional>

#include "formats/vma/header.h"

namespace diskport::vma {

// Returns the index in `devices` of the disk that the configuration boots from, or else of the
// first real disk. The EFI variables, the TPM state and the RAM state do not count as disks.
std::optional<size_t> find_boot_disk(const Header& header);

}  // namespace diskport::vma
