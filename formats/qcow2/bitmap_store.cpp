#include "formats/qcow2/bitmap_store.h"

#include "io/base/log.h"

namespace diskport::qcow2 {

Task<Bitmaps> BitmapStore::load(const std::vector<std::string>& wanted, bool for_writing) {
  Bitmaps found;
  if (wanted.empty() && !for_writing) co_return found;
  directory_ = co_await read_bitmap_directory(*tables_.file, tables_.header);
  for (size_t index = 0; index < directory_.bitmaps.size(); ++index) {
    const Bitmap& bitmap = directory_.bitmaps[index];
    const bool is_wanted = std::ranges::count(wanted, bitmap.name) != 0;
    const bool is_tracked = for_writing && bitmap.has(Bitmap::kEnabled) &&
                            !bitmap.has(Bitmap::kInUse) && !bitmap.is_foreign();
    if (for_writing && bitmap.is_foreign()) {
      log::warning(
          "{}: its bitmap \"{}\" has extra data that is not understood, so it is left as it is and "
          "misses all changes",
          tables_.file->name(), bitmap.name);
    }
    if (bitmap.has(Bitmap::kInUse) && is_wanted) {
      found[bitmap.name] = nullptr;
      continue;
    }
    if (bitmap.has(Bitmap::kInUse)) {
      log::warning(
          "{}: its bitmap \"{}\" is inconsistent, because the image was not closed cleanly; remove "
          "it",
          tables_.file->name(), bitmap.name);
    }
    if (!is_wanted && !is_tracked) continue;
    Tracker tracker = co_await load_one(index);
    if (is_wanted) found[bitmap.name] = tracker.bits;
    if (is_tracked) trackers_.push_back(std::move(tracker));
  }
  co_return found;
}

Task<BitmapStore::Tracker> BitmapStore::load_one(size_t index) {
  const Header& header = tables_.header;
  const Bitmap& bitmap = directory_.bitmaps[index];
  Tracker tracker;
  tracker.index = index;
  tracker.table = co_await read_bitmap_table(*tables_.file, header, bitmap);
  loaded_bytes_ += bitmap.bytes_for(header.disk_size());
  if (loaded_bytes_ > kMaxBitmapBytes) {
    fail(EFBIG, "{}: its bitmaps take more than 512 MiB; remove or disable some",
         tables_.file->name());
  }
  tracker.bits = std::make_shared<DirtyBitmap>(header.disk_size(), bitmap.granularity());
  const uint64_t size = align_up(bitmap.bytes_for(header.disk_size()), kSectorSize);
  const Buffer cluster(header.cluster_size());
  for (uint64_t position = 0; const uint64_t entry : tracker.table) {
    const Bytes bits = cluster.bytes().first(std::min(cluster.size(), size - position));
    if (entry == kAllDirty) std::ranges::fill(bits, 0xff);
    if (entry > kAllDirty) co_await tables_.file->read(HostOffset(entry), bits);
    if (entry != kAllClean) tracker.bits->load(position, bits);
    position += cluster.size();
  }
  co_return tracker;
}

// Only flags change, so the directory is valid whichever of its sectors a crash keeps.
Task<> BitmapStore::set_in_use(bool in_use) {
  for (const Tracker& tracker : trackers_) {
    Be32& flags = directory_.bitmaps[tracker.index].flags;
    flags = (flags & ~Bitmap::kInUse) | (in_use ? Bitmap::kInUse : 0);
  }
  const ByteVector bytes = encode_bitmap_directory(directory_.bitmaps);
  co_await tables_.file->write(directory_.place.offset, bytes);
  co_await tables_.file->sync();
  is_tracking_ = in_use;
}

Task<> BitmapStore::write_tables() {
  for (const Tracker& tracker : trackers_) {
    co_await tables_.file->write(directory_.bitmaps[tracker.index].table().offset,
                                 bytes_of_array(tracker.table));
  }
}

Task<> BitmapStore::begin_tracking() {
  if (trackers_.empty()) co_return;
  // Rewriting the tables reserves their space for store(). A lack of space is ignored, because an
  // image on full storage must still open so that it can be trimmed.
  const std::exception_ptr failure = co_await failure_of(write_tables());
  if (failure && !is_out_of_space(failure)) std::rethrow_exception(failure);
  co_await set_in_use(true);
}

void BitmapStore::record(GuestOffset offset, uint64_t length) {
  for (const Tracker& tracker : trackers_) tracker.bits->mark(offset, length);
}

Task<> BitmapStore::store_cluster(Be64& entry, ConstBytes bits, Refcounts& refcounts) {
  if (entry <= kAllDirty) {
    const Refcounts::Grant grant = co_await refcounts.allocate(1);
    entry = grant.clusters.offset.value();
  }
  co_await tables_.file->write(HostOffset(entry), bits);
}

// Writes the clusters of bits that have changed. One for which there is no room is recorded as all
// dirty, which needs no storage, and any storage that it had is added to `dropped`. The next
// incremental backup then copies too much, whereas an inconsistent bitmap would force a full one.
Task<> BitmapStore::store_bits(Tracker& tracker, Refcounts& refcounts,
                               std::vector<HostRange>& dropped) {
  const Buffer cluster(tables_.header.cluster_size());
  bool is_exact = true;
  for (size_t index = 0; index < tracker.table.size(); ++index) {
    if (!tracker.bits->copy_if_changed(index * cluster.size(), cluster.bytes())) continue;
    Be64& entry = tracker.table[index];
    const std::exception_ptr failure =
        co_await failure_of(store_cluster(entry, cluster.bytes(), refcounts));
    if (!failure) continue;
    if (!is_out_of_space(failure)) std::rethrow_exception(failure);
    if (entry > kAllDirty) dropped.push_back({HostOffset(entry), cluster.size()});
    entry = kAllDirty;
    is_exact = false;
  }
  if (is_exact) co_return;
  log::warning("{}: there is no room for its bitmap \"{}\", which now marks more than has changed",
               tables_.file->name(), directory_.bitmaps[tracker.index].name);
}

Task<> BitmapStore::store(Refcounts& refcounts) {
  if (!is_tracking_) co_return;
  File& file = *tables_.file;
  std::vector<HostRange> dropped;
  for (Tracker& tracker : trackers_) co_await store_bits(tracker, refcounts, dropped);
  co_await refcounts.write_back();
  co_await file.sync();  // Bits and refcounts must be durable before tables point to them.
  co_await write_tables();
  co_await file.sync();  // The tables must be durable before the flags say that they are valid.
  co_await set_in_use(false);
  // The dropped clusters are released last, when no table in the file points to them.
  for (const HostRange cluster : dropped) tables_.guard.unprotect(cluster);
  co_await refcounts.release(std::move(dropped));
}

}  // namespace diskport::qcow2
