#pragma once

#include "io/file/file_cursor.h"

namespace diskport {

// Advances to the next byte in which a deflate block seems to start. Returns how many of that
// byte's bits belong to the block, where 0 means all eight. Returns nothing at the end of the file.
Task<std::optional<int>> find_deflate_block(FileCursor& input);

}  // namespace diskport
