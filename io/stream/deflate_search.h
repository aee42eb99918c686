#pragma once

#include "io/file/file_cursor.h"

namespace diskport {

// Moves on to the next byte in which a deflate block seems to start. Returns how many of its bits
// belong to the block, or 0 for all; or nothing at the end of the file.
Task<std::optional<int>> find_deflate_block(FileCursor& input);

}  // namespace diskport
