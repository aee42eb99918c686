// Deflate blocks have no signature, so they are recognised by headers that rarely occur by chance.
// A block with dynamic codes must describe complete Huffman codes, and a stored block has its
// length followed by the complement of that length.
#include "io/stream/deflate_search.h"

#include "io/base/byte_reader.h"
#include "io/base/endian.h"
#include "io/base/inflater.h"

namespace diskport {
namespace {

struct StoredBlockHeader {
  bool is_plausible() const { return type == 0 && (size ^ complement) == 0xffff; }

  uint8_t type;
  Le16 size;
  Le16 complement;
};

bool starts_two_stored_blocks(ConstBytes bytes) {
  ByteReader reader(bytes);
  const auto first = reader.take<StoredBlockHeader>();
  if (!first.is_plausible()) return false;
  reader.take(first.size);
  return reader.take<StoredBlockHeader>().is_plausible();
}

bool starts_coded_block(Inflater& inflater, ConstBytes bytes, int bits) {
  // The first three bits of a block: BFINAL is 0, and BTYPE is 2 (dynamic Huffman codes).
  constexpr unsigned kNotLastWithOwnCodes = 0b100;
  // zlib sets this bit of data_type when Z_TREES has stopped after a valid block header.
  constexpr int kPastBlockHeader = 256;
  const unsigned first_bits = ByteReader(bytes).take<Le16>() >> ((8 - bits) % 8);
  if ((first_bits & 7) != kNotLastWithOwnCodes) return false;
  uint8_t nowhere = 0;
  return inflater.run(inflater.start_midway(bytes, bits, {}), Bytes(&nowhere, 0), Z_TREES) ==
             Z_OK &&
         (inflater.data_type & kPastBlockHeader) != 0;
}

}  // namespace

Task<std::optional<int>> find_deflate_block(FileCursor& input) {
  Inflater inflater(Inflater::kRaw);
  std::optional<int> found;
  const FileCursor::Test starts_here = [&](ConstBytes bytes) -> std::optional<uint64_t> {
    if (starts_two_stored_blocks(bytes)) found = 0;
    for (int bits = 0; !found && bits < 8; ++bits) {
      if (starts_coded_block(inflater, bytes, bits)) found = bits;
    }
    return found ? std::optional(0) : std::nullopt;
  };
  co_await input.search(UINT16_MAX + (2 * sizeof(StoredBlockHeader)), starts_here);
  co_return found;
}

}  // namespace diskport
