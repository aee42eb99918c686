#include "formats/qcow2/bitmap_store.h"

#include <numeric>

#include "io/base/log.h"

namespace diskport::qcow2 {

Task<> BitmapStore::load(const OpenSelection& selection, bool for_writing, OpenedParts& opened) {
  const bool loads_enabled = for_writing || selection.enabled_bitmaps;
  if (selection.bitmaps.empty() && !loads_enabled) co_return;
  directory_ = co_await read_bitmap_directory(*tables_.file, tables_.header);
  for (size_t index = 0; index < directory_.bitmaps.size(); ++index) {
    const Bitmap& bitmap = directory_.bitmaps[index];
    const bool is_wanted = std::ranges::count(selection.bitmaps, bitmap.name) != 0;
    const bool is_tracked = loads_enabled && bitmap.has(Bitmap::kEnabled) &&
                            !bitmap.has(Bitmap::kInUse) && !bitmap.is_foreign();
    if (for_writing && bitmap.is_foreign() && bitmap.has(Bitmap::kEnabled)) {
      fail(ENOTSUP,
           "{}: its bitmap \"{}\" has extra data that is not understood, so it would miss all "
           "changes; {}, or {}",
           tables_.file->name(), bitmap.name, Remedy::kRemoveBitmap, Remedy::kReadOnly);
    }
    if (bitmap.has(Bitmap::kInUse) && is_wanted) {
      opened.bitmaps[bitmap.name] = nullptr;
      continue;
    }
    if (bitmap.has(Bitmap::kInUse) && !bitmap.name.starts_with(kBackupBitmapPrefix)) {
      log::warning(
          "{}: its bitmap \"{}\" is inconsistent, because the image was not closed cleanly; {} "
          "along with the next full backup",
          tables_.file->name(), bitmap.name, Remedy::kClearBitmap);
    }
    if (!is_wanted && !is_tracked) continue;
    Tracker tracker = co_await load_table(index);
    for (uint64_t number = 0; number < tracker.table.size(); ++number)
      co_await load_cluster(tracker, number);
    if (is_wanted) opened.bitmaps[bitmap.name] = tracker.bits;
    if (!is_tracked) continue;
    opened.enabled_bitmaps[bitmap.name] = tracker.bits;
    trackers_.push_back(std::move(tracker));
  }
}

// Returns a tracker whose bits are all clear.
Task<BitmapStore::Tracker> BitmapStore::load_table(size_t index) {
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
  co_return tracker;
}

Task<> BitmapStore::load_cluster(const Tracker& tracker, uint64_t number) {
  const Header& header = tables_.header;
  const uint64_t entry = tracker.table[number];
  if (entry == kAllClean) co_return;
  const uint64_t size = directory_.bitmaps[tracker.index].bytes_for(header.disk_size());
  const uint64_t position = number * header.cluster_size();
  const Buffer bits(std::min(header.cluster_size(), align_up(size, kSectorSize) - position));
  if (entry == kAllDirty) {
    std::ranges::fill(bits.bytes(), 0xff);
  } else {
    co_await tables_.file->read(HostOffset(entry), bits.bytes());
  }
  tracker.bits->load(position, bits.bytes());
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
  is_flagged_ = in_use;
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
  Journal* journal = tables_.cache.journal();
  writes_through_ = journal == nullptr && tables_.cache.safekeeping().is_needed;
  if (writes_through_) co_return;
  if (journal != nullptr) {
    static_assert(DirtyBitmap::kChunkSize == Journal::kBitmapChunkSize);
    for (Tracker& tracker : trackers_) {
      const auto index = static_cast<uint32_t>(tracker.index);
      // An empty chunk tells the keeper that the flag is this writer's, and not an earlier one's.
      journal->add_bitmap_chunk(index, 0);
      tracker.trials =
          std::make_shared<DirtyBitmap>(tables_.header.disk_size(), tracker.bits->granularity());
      for (const auto& bits : {tracker.bits, tracker.trials})
        bits->mirror_to(std::bind_front(&Journal::add_bitmap_chunk, journal, index));
    }
  }
  co_await set_in_use(true);
}

Task<> BitmapStore::resume(const std::map<uint32_t, JournalContents::BitmapChunks>& journaled) {
  if (journaled.empty()) co_return;
  directory_ = co_await read_bitmap_directory(*tables_.file, tables_.header);
  for (const auto& chunks : journaled) {
    const size_t index = chunks.first;
    if (index >= directory_.bitmaps.size() || !directory_.bitmaps[index].has(Bitmap::kInUse))
      continue;
    directory_.bitmaps[index].flags &= ~Bitmap::kInUse;
    Tracker tracker = co_await load_table(index);
    // Only the clusters that have changed are stored, so no others need to be loaded.
    uint64_t loaded = UINT64_MAX;
    for (const auto& chunk : chunks.second) {
      const uint64_t number = chunk.first / tables_.header.cluster_size();
      if (number >= tracker.table.size()) break;
      if (std::exchange(loaded, number) != number) co_await load_cluster(tracker, number);
      tracker.bits->merge_chunk(chunk.first, chunk.second);
    }
    trackers_.push_back(std::move(tracker));
    is_flagged_ = true;
  }
}

void BitmapStore::record(GuestOffset offset, uint64_t length) {
  for (const Tracker& tracker : trackers_) tracker.bits->mark(offset, length);
}

void BitmapStore::record_trial(GuestOffset offset, uint64_t length) {
  if (writes_through_) record(offset, length);
  for (const Tracker& tracker : trackers_) {
    if (tracker.trials) tracker.trials->mark(offset, length);
  }
}

bool BitmapStore::has_bits_at_risk() const {
  if (!writes_through_) return false;
  const uint64_t stored = stored_versions_;
  uint64_t versions = 0;
  for (const Tracker& tracker : trackers_) versions += tracker.bits->version();
  return versions != stored;
}

// A new cluster gets into the table only once it has been written.
Task<> BitmapStore::store_cluster(Be64& entry, ConstBytes bits, Refcounts& refcounts) {
  if (entry > kAllDirty) co_return co_await tables_.file->write(HostOffset(entry), bits);
  const Refcounts::Grant grant = co_await refcounts.allocate(1);
  const auto failure = co_await failure_of(tables_.file->write(grant.clusters.offset, bits));
  if (failure) {
    dropped_.push_back(grant.clusters);
    std::rethrow_exception(failure);
  }
  tables_.guard.protect(grant.clusters);
  entry = grant.clusters.offset.value();
  has_changed_tables_ = true;
}

// Writes the clusters of bits that have changed. One for which there is no room is recorded as all
// dirty, which needs no storage. The next incremental backup then copies too much, whereas an
// inconsistent bitmap would force a full one.
Task<> BitmapStore::store_bits(Tracker& tracker, Refcounts& refcounts) {
  const Buffer cluster(tables_.header.cluster_size());
  bool is_exact = true;
  for (size_t index = 0; index < tracker.table.size(); ++index) {
    if (!tracker.bits->copy_if_changed(index * cluster.size(), cluster.bytes(),
                                       tracker.stored_version))
      continue;
    Be64& entry = tracker.table[index];
    const std::exception_ptr failure =
        co_await failure_of(store_cluster(entry, cluster.bytes(), refcounts));
    if (!failure) continue;
    if (!is_out_of_space(failure)) std::rethrow_exception(failure);
    if (entry > kAllDirty) dropped_.push_back({HostOffset(entry), cluster.size()});
    entry = kAllDirty;
    has_changed_tables_ = true;
    is_exact = false;
  }
  if (is_exact || std::exchange(tracker.has_warned, true)) co_return;
  log::warning("{}: there is no room for its bitmap \"{}\", which now marks more than has changed",
               tables_.file->name(), directory_.bitmaps[tracker.index].name);
}

Task<> BitmapStore::store(Refcounts& refcounts) {
  File& file = *tables_.file;
  std::vector<uint64_t> versions;
  for (Tracker& tracker : trackers_) {
    versions.push_back(tracker.bits->version());
    co_await store_bits(tracker, refcounts);
  }
  co_await refcounts.write_back();
  co_await file.sync();  // Bits and refcounts must be durable before tables point to them.
  if (has_changed_tables_) {
    co_await write_tables();
    co_await file.sync();
    has_changed_tables_ = false;
  }
  for (size_t index = 0; index < trackers_.size(); ++index)
    trackers_[index].stored_version = versions[index];
  stored_versions_ = std::reduce(versions.begin(), versions.end());
  // The dropped clusters are released last, when no table in the file points to them.
  for (const HostRange cluster : dropped_) tables_.guard.unprotect(cluster);
  co_await refcounts.release(std::exchange(dropped_, {}));
}

Task<> BitmapStore::close(Refcounts& refcounts) {
  if (!is_flagged_) co_return;
  co_await store(refcounts);
  co_await set_in_use(false);
}

}  // namespace diskport::qcow2
