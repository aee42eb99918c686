#include "formats/vmdk/stream.h"

#include "io/async/offload.h"
#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/base/log.h"
#include "io/file/file_cursor.h"

namespace diskport::vmdk {
namespace {

struct GrainMarker {
  Le64 guest_sector;
  Le32 size;  // of the zlib stream that follows
};

struct MetadataMarker {
  enum Type : uint8_t { kEnd, kTable, kDirectory, kFooter };

  bool is_footer() const { return grain_size == 0 && type == kFooter; }

  Le64 sectors;     // that follow the marker's own
  Le32 grain_size;  // 0, which tells it from a GrainMarker
  Le32 type;
};

// Data that does not shrink grows by a few bytes for each deflate block.
uint64_t max_stored_size(const SparseLayout& layout) {
  return sizeof(GrainMarker) + layout.grain_size + (layout.grain_size / 4) + kSectorSize;
}

Task<StreamEnd> read_footer_at(File& file, const SparseLayout& layout, HostOffset marker) {
  const SparseLayout footer = co_await read_layout(file, marker.value() + kSectorSize);
  if (!footer.directory || footer.capacity != layout.capacity ||
      footer.grain_size != layout.grain_size || footer.table_entries != layout.table_entries)
    fail_as_damaged(file, "its footer contradicts its header");
  co_return StreamEnd{footer.directory, {}};
}

// Xen Orchestra counts its tables in the header's overhead, though they come after the grains.
Task<HostOffset> find_first_marker(File& file, const SparseLayout& layout) {
  constexpr uint8_t kZlibStart = 0x78;
  if (file.readable_extent(layout.header_end, kSectorSize).is_lost) co_return layout.first_marker;
  ByteVector sector(kSectorSize);
  co_await file.read_some(layout.header_end, sector);
  ByteReader reader(sector);
  const auto grain = reader.take<GrainMarker>();
  const bool is_grain = grain.size != 0 && grain.size < max_stored_size(layout) &&
                        is_aligned(grain.guest_sector, layout.grain_size / kSectorSize) &&
                        reader.take<uint8_t>() == kZlibStart;
  co_return is_grain ? layout.header_end : layout.first_marker;
}

// Goes from marker to marker, until it meets the footer or something that is no marker.
Task<StreamEnd> walk_markers(File& file, const SparseLayout& layout) {
  const uint64_t grain_sectors = layout.grain_size / kSectorSize;
  StreamEnd end;
  FileCursor cursor(file, 256 * kKiB);
  const HostOffset first = co_await find_first_marker(file, layout);
  cursor.advance(first.value());
  while (cursor.position().value() / kSectorSize <= UINT32_MAX &&
         file.readable_extent(cursor.position(), kSectorSize).length == kSectorSize &&
         !file.readable_extent(cursor.position(), kSectorSize).is_lost) {
    const ConstBytes bytes = co_await cursor.peek(kSectorSize);
    const auto metadata = ByteReader(bytes).take<MetadataMarker>();
    const auto grain = ByteReader(bytes).take<GrainMarker>();
    if (metadata.is_footer() && fits(cursor.position().value(), 2 * kSectorSize, file.size()))
      co_return co_await read_footer_at(file, layout, cursor.position());
    if (grain.size == 0) {
      if (metadata.type == MetadataMarker::kEnd || metadata.sectors > UINT32_MAX) break;
      cursor.advance((1 + metadata.sectors) * kSectorSize);
      continue;
    }
    const uint64_t number = grain.guest_sector / grain_sectors;
    const uint64_t size = sizeof grain + grain.size;
    if (size > max_stored_size(layout) || !fits(cursor.position().value(), size, file.size()) ||
        number > UINT32_MAX || (!end.grains.empty() && number <= end.grains.back().number))
      break;
    end.grains.push_back({static_cast<uint32_t>(number),
                          static_cast<uint32_t>(cursor.position().value() / kSectorSize)});
    cursor.advance(align_up(size, kSectorSize));
  }
  co_return end;
}

}  // namespace

Task<> CompressedGrains::decode_into(uint64_t key, Bytes grain) {
  // The grain's size is in its marker. Half of the most that it can take is usually enough.
  const Buffer input(max_stored_size(layout_));
  const uint64_t first_size = layout_.has_markers ? input.size() / 2 : input.size();
  size_t got = co_await file_.read_some(stored_at(key), input.bytes().first(first_size));
  const uint64_t needed =
      sizeof(GrainMarker) + ByteReader(input.bytes().first(got)).take<GrainMarker>().size;
  if (got == first_size && needed > got && needed <= input.size())
    got += co_await file_.read_some(stored_at(key) + got, input.bytes().subspan(got, needed - got));
  const bool is_decoded = co_await run_compute(
      [&] { return inflate_grain(GrainPlace::of_key(key), input.bytes().first(got), grain); });
  if (is_decoded) co_return;
  const std::string cause =
      fmt::format("the compressed grain at offset {} is cut or corrupt", stored_at(key));
  if (!salvages_)
    fail_as<Damage>("{}: {}; use another copy, or {} to get zeros", file_.name(), cause,
                    Remedy::kSalvage);
  if (!has_warned_.exchange(true))
    log::warning("{}: {}; such grains read as zeros", file_.name(), cause);
  zero_bytes(grain);
}

bool CompressedGrains::inflate_grain(GrainPlace place, ConstBytes stored, Bytes grain) const {
  const uint64_t start = place.number * layout_.grain_size;
  if (layout_.has_markers) {
    ByteReader reader(stored);
    const auto marker = reader.take<GrainMarker>();
    if (marker.guest_sector != start / kSectorSize) return false;
    stored = reader.take(marker.size);
  }
  // Only the last grain may be short.
  const std::optional<size_t> size = decode_zlib(stored, grain);
  if (!size || *size < std::min(grain.size(), layout_.capacity - start)) return false;
  zero_bytes(grain.subspan(*size));
  return true;
}

Task<StreamEnd> find_footer(File& file, SparseLayout layout) {
  // The footer's marker, the footer and the end marker take one sector each.
  const HostOffset usual(file.size() - std::min(file.size(), 3 * kSectorSize));
  if (!file.readable_extent(usual, 1).is_lost) {
    ByteVector last(2 * kSectorSize);
    co_await file.read_some(usual, last);
    if (ByteReader(last).take<MetadataMarker>().is_footer() &&
        as_text(last).substr(kSectorSize).starts_with(kHostedMagic))
      co_return co_await read_footer_at(file, layout, usual);
  }
  co_return co_await walk_markers(file, layout);
}

}  // namespace diskport::vmdk
