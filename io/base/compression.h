// Compression of whole blocks in memory. Thread-safe.
#pragma once

#include <optional>

#include "io/base/bytes.h"

namespace diskport {

// These decode until `out` is full, and ignore any further input. They return false if the input is
// corrupt or too short.
bool inflate_block(ConstBytes in, Bytes out);  // raw deflate
bool unzstd_block(ConstBytes in, Bytes out);   // one or more frames

// These decode the whole of a stream whose size is not known, and return that size. They return
// nothing if the input is corrupt or cut, or if `out` is too small.
std::optional<size_t> decode_zlib(ConstBytes in, Bytes out);
std::optional<size_t> decode_zstd(ConstBytes in, Bytes out);

ByteVector zstd_block(ConstBytes in, int level);
ByteVector deflate_block(ConstBytes in, int window_bits);  // raw deflate

// Returns zlib's CRC-32. To continue a checksum, pass that of the preceding bytes as `before`.
uint32_t crc32_of(ConstBytes bytes, uint32_t before = 0);
// Returns the CRC-32C (Castagnoli), which is not quick here and so only for metadata.
uint32_t crc32c_of(ConstBytes bytes);

}  // namespace diskport
