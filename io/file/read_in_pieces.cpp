#include "io/file/read_in_pieces.h"

#include <algorithm>

#include "io/base/buffer.h"
#include "io/base/compression.h"

namespace diskport {

Task<> read_in_pieces(File& file, HostOffset start, const PieceVisitor& visit) {
  const uint64_t end = file.size();
  const Buffer buffer(std::min(end, kMiB));
  for (uint64_t position = start.value(); position < end; position += buffer.size()) {
    const Bytes piece = buffer.bytes().first(std::min(buffer.size(), end - position));
    co_await file.read(HostOffset(position), piece);
    visit(piece);
  }
}

Task<uint32_t> crc32_of_file(File& file, HostOffset start) {
  uint32_t crc = 0;
  const PieceVisitor add = [&](ConstBytes piece) { crc = crc32_of(piece, crc); };
  co_await read_in_pieces(file, start, add);
  co_return crc;
}

}  // namespace diskport
