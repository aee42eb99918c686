// Reads a file from an offset to its end, through one buffer.
#pragma once

#include <functional>

#include "io/file/file.h"

namespace diskport {

using PieceVisitor = std::function<void(ConstBytes piece)>;

// Passes the bytes to `visit` in order.
Task<> read_in_pieces(File& file, HostOffset start, const PieceVisitor& visit);

// Returns zlib's CRC-32 of the bytes.
Task<uint32_t> crc32_of_file(File& file, HostOffset start);

}  // namespace diskport
