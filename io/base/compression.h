// Compression of whole blocks in memory. Thread-safe.
#pragma once

#include "io/base/bytes.h"

namespace diskport {

// Each decodes until `out` is full, whatever follows in `in`. False if that cannot be done.
bool inflate_block(ConstBytes in, Bytes out);  // raw deflate
bool unzstd_block(ConstBytes in, Bytes out);   // one or more frames

ByteVector zstd_block(ConstBytes in, int level);

// zlib's CRC-32, carried on from `before`.
uint32_t crc32_of(ConstBytes bytes, uint32_t before = 0);

}  // namespace diskport
