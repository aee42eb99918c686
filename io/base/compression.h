// Compression of whole blocks in memory. Thread-safe.
#pragma once

#include "io/base/bytes.h"

namespace diskport {

// These decode until `out` is full, and ignore any further input. They return false if the input is
// corrupt or too short.
bool inflate_block(ConstBytes in, Bytes out);  // raw deflate
bool unzstd_block(ConstBytes in, Bytes out);   // one or more frames

ByteVector zstd_block(ConstBytes in, int level);

// Returns zlib's CRC-32. To continue a checksum, pass that of the preceding bytes as `before`.
uint32_t crc32_of(ConstBytes bytes, uint32_t before = 0);

}  // namespace diskport
