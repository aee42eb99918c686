#include "formats/qcow2/edit/bitmaps.h"

#include <algorithm>

#include "formats/dirty_bitmap.h"
#include "formats/qcow2/bitmap_directory.h"

namespace diskport::qcow2 {
namespace {

Task<> store_directory(Rewrite& rewrite, const std::vector<Bitmap>& bitmaps) {
  const ByteVector bytes = encode_bitmap_directory(bitmaps);
  if (bitmaps.size() > kMaxBitmaps || bytes.size() > kMaxBitmapDirectoryBytes) {
    fail(EFBIG, "{}: its bitmap directory is full; remove a bitmap first", rewrite.file().name());
  }
  const HostOffset offset = co_await rewrite.store(bytes);
  const BitmapsExtension extension{.count = static_cast<uint32_t>(bitmaps.size()),
                                   .directory_size = bytes.size(),
                                   .directory_offset = offset.value()};
  rewrite.set_extension(ExtensionType::kBitmaps,
                        bitmaps.empty() ? ConstBytes() : bytes_of(extension));
  Be64& autoclear = rewrite.header().autoclear_features;
  autoclear = (autoclear & ~kBitmapsConsistent) | (bitmaps.empty() ? 0 : kBitmapsConsistent);
}

// Gives the bitmap a table for `disk_size`: the entries of `table`, and then `filling`.
Task<> store_table(Rewrite& rewrite, Bitmap& bitmap, uint64_t disk_size, std::vector<Be64> table,
                   uint64_t filling) {
  const uint64_t bytes = bitmap.bytes_for(disk_size);
  if (bytes == 0 || bytes > kMaxBitmapBytes) {
    fail(EFBIG, "{}: the bitmap \"{}\" would be empty or over 512 MiB; use a larger granularity",
         rewrite.file().name(), bitmap.name);
  }
  table.resize(divide_up(bytes, rewrite.header().cluster_size()), filling);
  const HostOffset offset = co_await rewrite.store(bytes_of_array(table));
  bitmap.table_offset = offset.value();
  bitmap.table_entries = static_cast<uint32_t>(table.size());
}

// Lets `change` alter the directory's entry of that name. One left with no name is removed.
template <typename Change>
Task<> change_bitmap(File& file, std::string name, Change change) {
  Rewrite rewrite = co_await Rewrite::begin_small(file);
  BitmapDirectory directory = co_await read_bitmap_directory(file, rewrite.header());
  const auto found = std::ranges::find(directory.bitmaps, name, &Bitmap::name);
  if (found == directory.bitmaps.end()) fail_for_missing_bitmap(file.name(), name);
  co_await change(rewrite, *found);
  std::erase_if(directory.bitmaps, [](const Bitmap& bitmap) { return bitmap.name.empty(); });
  co_await store_directory(rewrite, directory.bitmaps);
  co_await rewrite.commit();
}

Task<> mark_for_removal(Rewrite& /*rewrite*/, Bitmap& bitmap) {
  bitmap.name.clear();
  co_return;
}

Task<> require_usable(Rewrite& rewrite, const Bitmap& bitmap) {
  co_await read_bitmap_table(rewrite.file(), rewrite.header(), bitmap);
}

Task<> clear_bits(Rewrite& rewrite, Bitmap& bitmap) {
  co_await require_usable(rewrite, bitmap);
  co_await store_table(rewrite, bitmap, rewrite.header().disk_size(), std::vector<Be64>(),
                       kAllClean);
}

Task<> set_enabled_flag(Rewrite& rewrite, Bitmap& bitmap, bool enabled) {
  co_await require_usable(rewrite, bitmap);
  bitmap.flags = (bitmap.flags & ~Bitmap::kEnabled) | (enabled ? Bitmap::kEnabled : 0);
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
  return change_bitmap(file, std::move(name), mark_for_removal);
}

Task<> clear_bitmap(File& file, std::string name) {
  return change_bitmap(file, std::move(name), clear_bits);
}

Task<> set_bitmap_enabled(File& file, std::string name, bool enabled) {
  return change_bitmap(file, std::move(name), [enabled](Rewrite& rewrite, Bitmap& bitmap) {
    return set_enabled_flag(rewrite, bitmap, enabled);
  });
}

Task<> refit_bitmaps(Rewrite& rewrite, uint64_t disk_size, Refit refit) {
  BitmapDirectory directory = co_await read_bitmap_directory(rewrite.file(), rewrite.header());
  if (directory.bitmaps.empty()) co_return;
  for (Bitmap& bitmap : directory.bitmaps) {
    if (bitmap.has(Bitmap::kInUse)) continue;  // its size no longer matters
    std::vector<Be64> table = co_await read_bitmap_table(rewrite.file(), rewrite.header(), bitmap);
    const bool is_all_dirty = refit == Refit::kAllHasChanged && bitmap.has(Bitmap::kEnabled);
    if (is_all_dirty) table.clear();
    co_await store_table(rewrite, bitmap, disk_size, std::move(table),
                         is_all_dirty ? kAllDirty : kAllClean);
  }
  co_await store_directory(rewrite, directory.bitmaps);
}

}  // namespace diskport::qcow2
