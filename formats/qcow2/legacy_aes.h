#pragma once

#include "formats/qcow2/header.h"
#include "io/crypto/sector_cipher.h"

namespace diskport::qcow2 {

// The format stores nothing that would verify a passphrase. So this accepts one only if it turns
// some of the disk's data into something other than noise, or if there is no data. When salvaging,
// it accepts any. May block.
Task<std::unique_ptr<SectorCipher>> unlock_legacy_aes(const ImageFiles& files,
                                                      const OpenContext& context,
                                                      const Header& header);

}  // namespace diskport::qcow2
