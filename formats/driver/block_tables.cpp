#include "formats/driver/block_tables.h"

#include <climits>

namespace diskport {

Task<Extent> BlockTables::apply_bitmap(HostOffset bitmap, BitOrder order, uint64_t sector_size,
                                       uint64_t skip, Extent stored) {
  const uint64_t byte_span = CHAR_BIT * sector_size;
  const HostOffset position = bitmap + (skip / byte_span);
  const uint64_t readable = readable_at(position);
  if (readable == 0) co_return Extent::of(Extent::kLost, stored.length);
  const TableCache::Slice slice = co_await slices_.at(position);
  const ConstBytes bytes = slice.bytes().first(readable);
  const auto is_set = [&](uint64_t bit) {
    const uint64_t shift = order == BitOrder::kLeastSignificantFirst ? bit : ~bit;
    return ((bytes[bit / CHAR_BIT] >> (shift % CHAR_BIT)) & 1) != 0;
  };

  // From here on, offsets and bits count from `position`.
  const uint64_t start = skip % byte_span;
  const uint64_t end = std::min(start + stored.length, readable * byte_span);
  uint64_t bit = start / sector_size;
  const bool is_present = is_set(bit);
  const uint8_t alike = is_present ? UINT8_MAX : 0;
  while (bit * sector_size < end && is_set(bit) == is_present)
    bit += bytes[bit / CHAR_BIT] == alike ? CHAR_BIT - (bit % CHAR_BIT) : 1;
  const uint64_t length = std::min(end, bit * sector_size) - start;
  co_return is_present ? stored.subrange(0, length) : Extent::of(Extent::kUnallocated, length);
}

}  // namespace diskport
