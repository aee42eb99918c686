#include "formats/qcow2/edit/bitmaps.h"

#include <algorithm>

#include "formats/block/dirty_bitmap.h"
#include "formats/driver/table_scan.h"
#include "formats/qcow2/bitmap_directory.h"

namespace diskport::qcow2 {
namespace {

enum class Placement : uint8_t { kFreeSpace, kInPlace };

// Points the new header to a directory of `count` bitmaps, or removes the extension if there are
// none.
void point_to_directory(Rewrite& rewrite, HostRange place, size_t count) {
  const BitmapsExtension extension{.count = static_cast<uint32_t>(count),
                                   .directory_size = place.length,
                                   .directory_offset = place.offset.value()};
  rewrite.set_extension(ExtensionType::kBitmaps, count == 0 ? ConstBytes() : bytes_of(extension));
  Be64& autoclear = rewrite.header().autoclear_features;
  autoclear = (autoclear & ~kBitmapsConsistent) | (count == 0 ? 0 : kBitmapsConsistent);
}

Task<> store_directory(Rewrite& rewrite, const std::vector<Bitmap>& bitmaps) {
  const ByteVector bytes = encode_bitmap_directory(bitmaps);
  if (bitmaps.size() > kMaxBitmaps || bytes.size() > kMaxBitmapDirectoryBytes) {
    fail(EFBIG, "{}: its bitmap directory is full; remove a bitmap first", rewrite.file().name());
  }
  const HostOffset offset = co_await rewrite.store(bytes);
  point_to_directory(rewrite, {offset, bytes.size()}, bitmaps.size());
}

// Stores a table for a disk of `disk_size` bytes, and points the bitmap to it. The entries are
// those of `table`, truncated or padded with `filling`.
Task<> store_table(Rewrite& rewrite, Bitmap& bitmap, uint64_t disk_size, std::vector<Be64> table,
                   uint64_t filling) {
  const uint64_t bytes = bitmap.bytes_for(disk_size);
  if (bytes == 0)
    fail(EINVAL, "{}: its disk is empty, so it can have no bitmap; grow it first",
         rewrite.file().name());
  if (bytes > kMaxBitmapBytes) {
    fail(EFBIG, "{}: the bitmap \"{}\" would be over 512 MiB; use a larger granularity",
         rewrite.file().name(), bitmap.name);
  }
  table.resize(divide_up(bytes, rewrite.header().cluster_size()), filling);
  const HostOffset offset = co_await rewrite.store(bytes_of_array(table));
  bitmap.table_offset = offset.value();
  bitmap.table_entries = static_cast<uint32_t>(table.size());
}

std::vector<Bitmap>::iterator find_bitmap(BitmapDirectory& directory, const std::string& name,
                                          const File& file) {
  const auto found = std::ranges::find(directory.bitmaps, name, &Bitmap::name);
  if (found == directory.bitmaps.end()) fail_for_missing_bitmap(file.name(), name);
  return found;
}

Task<> remove_from_directory(File& file, std::string name, Placement placement) {
  Rewrite rewrite = co_await Rewrite::begin_small(file);
  BitmapDirectory directory = co_await read_bitmap_directory(file, rewrite.header());
  std::vector<Bitmap>& bitmaps = directory.bitmaps;
  const auto next = bitmaps.erase(find_bitmap(directory, name, file));
  const ByteVector bytes = encode_bitmap_directory(bitmaps);
  if (next == bitmaps.end()) {
    // Removing the last entry changes only the directory's size in the header.
    point_to_directory(rewrite, {directory.place.offset, bytes.size()}, bitmaps.size());
  } else if (placement == Placement::kFreeSpace) {
    co_await store_directory(rewrite, bitmaps);
  } else {
    point_to_directory(rewrite, {directory.place.offset, bytes.size()}, bitmaps.size());
    // The directory will not match the old header once it is overwritten, so the bitmaps are
    // suspended first. Before that, make sure that the new header, which restores them, is
    // accepted.
    co_await require_atomic_change(file, rewrite.header());
    co_await rewrite.suspend_bitmaps();
    co_await file.write(directory.place.offset, bytes);
  }
  co_await rewrite.commit();
}

Task<> clear_table(File& file, std::string name, Placement placement) {
  Rewrite rewrite = co_await Rewrite::begin_small(file);
  BitmapDirectory directory = co_await read_bitmap_directory(file, rewrite.header());
  Bitmap& bitmap = *find_bitmap(directory, name, file);
  // An inconsistent bitmap starts afresh. Its table may have any size, so it needs a new one.
  const bool is_revived =
      bitmap.has(Bitmap::kInUse) && !bitmap.is_foreign() && placement == Placement::kFreeSpace;
  std::vector<Be64> table;
  if (!is_revived) table = co_await read_bitmap_table(file, rewrite.header(), bitmap);
  bitmap.flags &= ~Bitmap::kInUse;
  // A write of one sector is atomic, so a table that small is always cleared in place.
  if (!is_revived && (placement == Placement::kInPlace || bitmap.table().length <= kSectorSize)) {
    co_await rewrite.mark_dirty();
    const std::vector<Be64> clean(table.size(), kAllClean);
    co_await write_changed_sectors(file, bitmap.table().offset, bytes_of_array(table),
                                   bytes_of_array(clean));
  } else {
    co_await store_table(rewrite, bitmap, rewrite.header().disk_size(), std::vector<Be64>(),
                         kAllClean);
    co_await store_directory(rewrite, directory.bitmaps);
  }
  co_await rewrite.commit();
}

}  // namespace

Task<> add_bitmap(File& file, std::string name, uint64_t granularity) {
  Rewrite rewrite = co_await Rewrite::begin_small(file);
  const Header& header = rewrite.header();
  if (header.version < 3) {
    fail(ENOTSUP, "{}: bitmaps need qcow2 version 3; run `qemu-img amend -o compat=1.1`",
         file.name());
  }
  BitmapDirectory directory = co_await read_bitmap_directory(file, header);
  if (name.empty() || name.size() > kMaxBitmapNameSize)
    fail(EINVAL, "{}: a bitmap's name must have 1 to 1,023 bytes", file.name());
  if (std::ranges::count(directory.bitmaps, name, &Bitmap::name) != 0)
    fail(EEXIST, "{}: the bitmap name \"{}\" is taken; choose another", file.name(), name);
  if (granularity == 0) granularity = std::clamp(header.cluster_size(), 4 * kKiB, 64 * kKiB);
  Bitmap& bitmap = directory.bitmaps.emplace_back();
  bitmap.name = name;
  bitmap.flags = Bitmap::kEnabled;
  bitmap.granularity_bits = static_cast<uint8_t>(std::countr_zero(granularity));
  co_await store_table(rewrite, bitmap, header.disk_size(), std::vector<Be64>(), kAllClean);
  co_await store_directory(rewrite, directory.bitmaps);
  co_await rewrite.commit();
}

Task<> remove_bitmap(File& file, std::string name) {
  const bool is_done =
      co_await finds_room(remove_from_directory(file, name, Placement::kFreeSpace));
  if (!is_done) co_await remove_from_directory(file, name, Placement::kInPlace);
}

Task<> clear_bitmap(File& file, std::string name) {
  const bool is_done = co_await finds_room(clear_table(file, name, Placement::kFreeSpace));
  if (!is_done) co_await clear_table(file, name, Placement::kInPlace);
}

// Only a flag changes, so the directory is valid whichever of its sectors a crash keeps.
Task<> set_bitmap_enabled(File& file, std::string name, bool enabled) {
  const Header header = co_await prepare_for_writing(file);
  BitmapDirectory directory = co_await read_bitmap_directory(file, header);
  Bitmap& bitmap = *find_bitmap(directory, name, file);
  co_await read_bitmap_table(file, header, bitmap);  // fails unless the bitmap is usable
  bitmap.flags = (bitmap.flags & ~Bitmap::kEnabled) | (enabled ? Bitmap::kEnabled : 0);
  const ByteVector bytes = encode_bitmap_directory(directory.bitmaps);
  co_await file.write(directory.place.offset, bytes);
  co_await file.sync();
}

Task<> mark_all_dirty_in_place(Rewrite& rewrite) {
  File& file = rewrite.file();
  const BitmapDirectory directory = co_await read_bitmap_directory(file, rewrite.header());
  for (const Bitmap& bitmap : directory.bitmaps) {
    if (bitmap.has(Bitmap::kInUse) || !bitmap.has(Bitmap::kEnabled)) continue;
    std::vector<Be64> table = co_await read_bitmap_table(file, rewrite.header(), bitmap);
    std::ranges::fill(table, kAllDirty);
    co_await file.write(bitmap.table().offset, bytes_of_array(table));
  }
}

Task<> refit_bitmaps(Rewrite& rewrite, uint64_t disk_size, Refit refit) {
  BitmapDirectory directory = co_await read_bitmap_directory(rewrite.file(), rewrite.header());
  if (directory.bitmaps.empty()) co_return;
  for (Bitmap& bitmap : directory.bitmaps) {
    if (bitmap.has(Bitmap::kInUse)) continue;  // an inconsistent bitmap may have any size
    std::vector<Be64> table = co_await read_bitmap_table(rewrite.file(), rewrite.header(), bitmap);
    const bool is_all_dirty = refit == Refit::kMarkAllDirty && bitmap.has(Bitmap::kEnabled);
    if (is_all_dirty) table.clear();
    co_await store_table(rewrite, bitmap, disk_size, std::move(table),
                         is_all_dirty ? kAllDirty : kAllClean);
  }
  co_await store_directory(rewrite, directory.bitmaps);
}

}  // namespace diskport::qcow2
