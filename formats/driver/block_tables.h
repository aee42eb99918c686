#pragma once

#include "formats/block/layer.h"
#include "formats/driver/table_cache.h"

namespace diskport {

// Looks up the tables and sector bitmaps of a read-only image. What is past the end of the file, or
// lost from it, maps to kLost. Thread-safe.
class BlockTables {
 public:
  // Which bit of a bitmap's byte stands for the first of its eight sectors.
  enum class BitOrder : uint8_t { kLeastSignificantFirst, kMostSignificantFirst };

  // `slice_size` is how much is read and cached at a time.
  BlockTables(File& file, Cache& cache, uint64_t slice_size = 4 * kKiB)
      : file_(file), slices_(file, cache, slice_size, std::endian::native) {}

  // Returns the extent of at most `length` bytes that starts `skip` bytes into the block whose
  // entry is at `position`. `decode` turns an entry into the extent of its whole block.
  // REQUIRES: `position` is aligned to the entry's size, and the table covers the range.
  template <Packed Entry, typename Decode>
  Task<Extent> map(HostOffset position, uint64_t skip, uint64_t length, Decode decode) {
    const uint64_t readable = readable_at(position);
    if (readable < sizeof(Entry)) {
      Extent lost = decode(Entry{});
      lost.kind = Extent::kLost;
      co_return lost.subrange(skip, length);
    }
    const TableCache::Slice slice = co_await slices_.at(position, TableCache::use_for(length));
    const ConstBytes bytes = slice.bytes().first(readable);
    const auto entries = array_in<Entry>(bytes);
    Extent extent = decode(entries[0]);
    // Most of a large table is usually empty, and comparing its bytes is much quicker than
    // decoding.
    if (extent.kind == Extent::kUnallocated && skip + length >= entries.size() * extent.length &&
        as_text(bytes).starts_with(as_text(bytes).substr(sizeof(Entry)))) {
      extent.length *= entries.size();
      co_return extent.subrange(skip, length);
    }
    for (size_t next = 1; extent.length < skip + length && next < entries.size(); ++next) {
      if (!extent.absorb(decode(entries[next]))) break;
    }
    co_return extent.subrange(skip, length);
  }

  // Applies a sector bitmap to the extent `stored`, which starts `skip` bytes after the bitmap's
  // first sector. Returns the start of the extent, which is kUnallocated where the bits are clear.
  Task<Extent> apply_bitmap(HostOffset bitmap, BitOrder order, uint64_t sector_size, uint64_t skip,
                            Extent stored);

 private:
  // Returns how many bytes the file has from `position` to the end of its slice.
  uint64_t readable_at(HostOffset position) const {
    const uint64_t rest = slices_.slice_size() - position.within(slices_.slice_size());
    const ReadableExtent readable = file_.readable_extent(position, rest);
    return readable.is_lost ? 0 : readable.length;
  }

  File& file_;
  TableCache slices_;
};

}  // namespace diskport
