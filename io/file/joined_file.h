// Read-only files that are made of other files, or of memory.
#pragma once

#include <memory>
#include <vector>

#include "io/file/file.h"

namespace diskport {

struct FilePiece {
  std::shared_ptr<File> file;  // If this is null, the piece is a hole.
  HostOffset offset;
  uint64_t length = 0;
};

// Returns a file that has the pieces one after the other. What a piece claims past the end of its
// file is lost.
// REQUIRES: the lengths add up to less than 2^62.
std::shared_ptr<File> join_pieces(std::string name, std::vector<FilePiece> pieces);

std::shared_ptr<File> file_of_bytes(std::string name, ByteVector bytes);

}  // namespace diskport
