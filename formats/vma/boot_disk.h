#pragma once

#include <optional>

#include "formats/vma/header.h"

namespace diskport::vma {

// The index in `devices` of the disk that the configuration boots from, or else of the first real
// disk. Never the EFI variables or the TPM or RAM state.
std::optional<size_t> find_boot_disk(const Header& header);

}  // namespace diskport::vma
