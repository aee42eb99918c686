#pragma once

#include <array>

#include "io/base/bytes.h"

namespace diskport {

inline constexpr size_t kGcmKeySize = 32;
using GcmTag = std::array<uint8_t, 16>;

// Decrypts AES-256-GCM in place, and returns whether the tag is right. If not, `data` is garbage.
// REQUIRES: `key` has kGcmKeySize bytes, and `data` less than 2 GiB.
bool decrypt_gcm(ConstBytes key, ConstBytes iv, GcmTag tag, Bytes data);

}  // namespace diskport
