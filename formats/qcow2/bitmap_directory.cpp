#include "formats/qcow2/bitmap_directory.h"

#include "formats/block/dirty_bitmap.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"

namespace diskport::qcow2 {
namespace {

constexpr uint32_t kKnownBitmapFlags =
    Bitmap::kInUse | Bitmap::kEnabled | Bitmap::kExtraIsCompatible;
// QEMU supports no other granularities.
constexpr uint8_t kMinGranularityBits = 9;
constexpr uint8_t kMaxGranularityBits = 31;

void require_valid_directory(bool holds, const File& file, std::string_view cause) {
  if (holds) return;
  fail(EINVAL, "{}: invalid bitmap directory: {}; {}, naming no bitmap", file.name(), cause,
       Remedy::kCopyOut);
}

Bitmap take_bitmap(const File& file, ByteReader& reader) {
  Bitmap bitmap;
  static_cast<BitmapFields&>(bitmap) = reader.take<BitmapFields>();
  append(bitmap.extra, reader.take(bitmap.extra_size));
  bitmap.name = reader.take_text(bitmap.name_size);
  const uint64_t variable = bitmap.extra.size() + bitmap.name.size();
  reader.take(align_up(variable, kRecordAlignment) - variable);
  require_valid_directory(reader.ok(), file, "an entry reaches past its end");
  require_valid_directory(!bitmap.name.empty() && bitmap.name.size() <= kMaxBitmapNameSize, file,
                          "a name is empty or too long");
  require_valid_directory(
      bitmap.type == Bitmap::kDirtyTracking && (bitmap.flags & ~kKnownBitmapFlags) == 0, file,
      "a bitmap has an unknown type or flag");
  require_valid_directory(bitmap.granularity_bits >= kMinGranularityBits &&
                              bitmap.granularity_bits <= kMaxGranularityBits,
                          file, "a granularity is not between 512 bytes and 2 GiB");
  require_valid_directory(bitmap.table_entries <= kMaxBitmapBytes / kSectorSize, file,
                          "a bitmap is over 512 MiB");
  return bitmap;
}

}  // namespace

uint32_t count_bitmaps(const Header& header) {
  if (!header.has_autoclear(kBitmapsConsistent)) return 0;
  return ByteReader(header.extension(ExtensionType::kBitmaps)).take<BitmapsExtension>().count;
}

Task<BitmapDirectory> read_bitmap_directory(File& file, const Header& header) {
  BitmapDirectory directory;
  const ConstBytes stored = header.extension(ExtensionType::kBitmaps);
  if (stored.empty() || !header.has_autoclear(kBitmapsConsistent)) co_return directory;

  const auto extension = ByteReader(stored).take<BitmapsExtension>();
  directory.place = {HostOffset(extension.directory_offset), extension.directory_size};
  require_valid_directory(stored.size() == sizeof extension && extension.count != 0 &&
                              extension.count <= kMaxBitmaps &&
                              directory.place.length <= kMaxBitmapDirectoryBytes,
                          file, "it is empty or too large");
  require_valid_directory(header.is_valid_table(directory.place, file.size()), file,
                          "it is misaligned or reaches past the file's end");
  ByteVector entries(directory.place.length);
  co_await file.read(directory.place.offset, entries);
  ByteReader reader(entries);
  for (uint32_t index = 0; index < extension.count; ++index) {
    directory.bitmaps.push_back(take_bitmap(file, reader));
  }
  require_valid_directory(reader.consumed_exactly(), file, "its size contradicts its entries");
  co_return directory;
}

ByteVector encode_bitmap_directory(std::vector<Bitmap> bitmaps) {
  ByteVector bytes;
  for (Bitmap& bitmap : bitmaps) {
    bitmap.extra_size = static_cast<uint32_t>(bitmap.extra.size());
    bitmap.name_size = static_cast<uint16_t>(bitmap.name.size());
    append(bytes, bytes_of<BitmapFields>(bitmap));
    append(bytes, bitmap.extra);
    append(bytes, as_bytes(bitmap.name));
    bytes.resize(align_up(bytes.size(), kRecordAlignment));
  }
  return bytes;
}

Task<std::vector<Be64>> read_bitmap_table(File& file, const Header& header, const Bitmap& bitmap) {
  if (bitmap.is_foreign()) {
    fail_as<Damage>(
        "{}: its bitmap \"{}\" has extra data that is not understood; {}, and take a full backup",
        file.name(), bitmap.name, Remedy::kRemoveBitmap);
  }
  if (bitmap.has(Bitmap::kInUse)) fail_for_inconsistent_bitmap(file.name(), bitmap.name);
  const uint64_t bytes = bitmap.bytes_for(header.disk_size());
  require_valid_directory(bytes <= kMaxBitmapBytes &&
                              bitmap.table_entries == divide_up(bytes, header.cluster_size()) &&
                              header.is_valid_table(bitmap.table(), file.size()),
                          file, "a bitmap's table is misplaced or of the wrong size");
  std::vector<Be64> table(bitmap.table_entries);
  co_await file.read(bitmap.table().offset, writable_bytes_of_array(table));
  for (const uint64_t entry : table) {
    require_valid_directory(
        entry <= kAllDirty || header.is_valid_table({HostOffset(entry), 1}, file.size()), file,
        "a bitmap's data is misaligned or past the file's end");
  }
  co_return table;
}

}  // namespace diskport::qcow2
