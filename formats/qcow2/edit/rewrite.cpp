#include "formats/qcow2/edit/rewrite.h"

#include "formats/qcow2/copied_flags.h"
#include "formats/qcow2/edit/refcount_builder.h"
#include "formats/qcow2/open_check.h"
#include "io/base/assert.h"
#include "io/base/log.h"

namespace diskport::qcow2 {
namespace {

constexpr uint64_t kKnownAutoclear = kBitmapsConsistent | kRawDataFile;

void require_no_corruption(const File& file, References& references) {
  if (references.result().corruptions == 0) return;
  fail_as<Rewrite::BeyondRepair>("{}: corrupt metadata: {}; {}, and if that cannot repair it, {}",
                                 file.name(), references.result().messages.front(), Remedy::kRepair,
                                 Remedy::kCopyOut);
}

void require_wide_refcounts(const File& file, const Header& header, const ClusterTally& tally) {
  if (tally.highest_count() <= RefcountCodec(header).max()) return;
  fail(ERANGE,
       "{}: a cluster would have {} references, too many for its refcount width; "
       "widen that with `qemu-img amend -o refcount_bits=16`",
       file.name(), tally.highest_count());
}

// Runs `step`, and turns a lack of space into NoRoom.
// REQUIRES: the switch has not happened, since NoRoom tells the caller that the image is the old
// one.
Task<> report_no_room(Task<> step) {
  try {
    co_await step;
  } catch (const Error& error) {
    if (is_out_of_space(error)) throw Rewrite::NoRoom(error);
    throw;
  }
}

enum class Direction : uint8_t { kRaise, kLower };

// Changes each refcount by the difference between two tallies, if that goes in the given direction.
Task<> apply_difference(StoredRefcounts& refcounts, const ClusterTally& before,
                        const ClusterTally& after, Direction direction) {
  const StoredRefcounts::Rule rule = [&](uint64_t cluster, uint64_t /*end*/, uint64_t refcount) {
    return refcount + after.count(cluster) - before.count(cluster);
  };
  const ClusterTally& more = direction == Direction::kRaise ? after : before;
  const ClusterTally& fewer = direction == Direction::kRaise ? before : after;
  for (uint64_t cluster = more.next_used(0); cluster < more.end();
       cluster = more.next_used(cluster + 1)) {
    if (more.count(cluster) > fewer.count(cluster))
      co_await refcounts.update(cluster, cluster + 1, more, rule);
  }
}

Task<Header> make_clean(File& file, Header header) {
  if (header.has_incompatible(kCorrupt))
    fail_as<Damage>("{}: it is marked corrupt; {}, or {}", file.name(), Remedy::kRepair,
                    Remedy::kCopyOut);
  header = co_await clear_unknown_autoclear_bits(file, header);
  if (!header.has_incompatible(kDirty)) co_return header;
  log::info("{}: it was not closed cleanly; rebuilding its refcounts", file.name());
  co_return co_await rebuild_refcounts(file, header);
}

}  // namespace

Rewrite::Rewrite(File& file, const Header& header)
    : file_(&file),
      stored_(header),
      header_(header),
      space_(ClusterTally(file.name(), header.cluster_size()), header.cluster_size()) {}

Task<Rewrite> Rewrite::begin(File& file, Header header, std::optional<size_t> ignored_snapshot) {
  Rewrite rewrite(file, header);
  co_await rewrite.count_all_references(ignored_snapshot);
  co_return rewrite;
}

Task<Rewrite> Rewrite::begin(File& file) {
  const Header header = co_await prepare_for_writing(file);
  co_return co_await begin(file, header);
}

Task<Rewrite> Rewrite::begin_revert(File& file) {
  Header header = co_await read_header(file);
  header = co_await make_clean(file, header);
  co_return co_await begin(file, header);
}

Task<Rewrite> Rewrite::begin_small(File& file) {
  const Header header = co_await prepare_for_writing(file);
  References checked(file, header);
  std::vector<Be64> table = co_await check_at_open(file, header, checked);
  if (checked.result().corruptions != 0) co_return co_await begin(file, header);

  // commit() compares the old metadata with the new. The check's tally cannot serve for that, since
  // it also counts the refcount structures and perhaps the data.
  References metadata(file, header);
  co_await metadata.add_metadata();
  Rewrite rewrite(file, header);
  rewrite.refcounts_.emplace(file, header, std::move(table));
  rewrite.old_metadata_ = metadata.tally();
  rewrite.space_ = FreeSpace(metadata.tally(), header.cluster_size());
  co_return rewrite;
}

// Walks the whole image to learn which clusters are free. The edit is no longer small afterwards.
Task<> Rewrite::count_all_references(std::optional<size_t> ignored_snapshot) {
  // A writer that was killed may have written entries without syncing them. The clusters that they
  // unlinked may be overwritten only once those entries are durable.
  co_await file_->sync();
  References references(*file_, stored_);
  co_await references.add_metadata(ignored_snapshot);
  co_await references.add_data();
  require_no_corruption(*file_, references);
  // The refcount structures are added only now, because damage to them can be repaired. Damaged or
  // not, the old header points to them, so their clusters are not free before the switch.
  std::vector<Be64> table = co_await references.add_refcount_structures();
  refcounts_.reset();
  if (references.result().corruptions == 0) refcounts_.emplace(*file_, stored_, std::move(table));
  old_metadata_.reset();
  space_ = FreeSpace(std::move(references.tally()), stored_.cluster_size());
  for (const HostRange range : added_) space_.mark_taken(range);
}

// Returns free whole clusters that hold `bytes`. Their refcounts are not raised until commit().
Task<HostRange> Rewrite::take(uint64_t bytes) {
  DISKPORT_ASSERT(bytes != 0);
  const uint64_t cluster_size = header_.cluster_size();
  if (old_metadata_) {
    // What was taken earlier still has a refcount of 0, so the search starts after it.
    const uint64_t from = added_.empty() ? 0 : added_.back().end().value() / cluster_size;
    const std::optional<uint64_t> first =
        co_await refcounts_->find_free(from, divide_up(bytes, cluster_size));
    if (first) {
      added_.push_back({HostOffset(*first * cluster_size), align_up(bytes, cluster_size)});
      co_return added_.back();
    }
    // The existing refcount blocks cover no such range. Building new ones needs a full count.
    co_await count_all_references(std::nullopt);
  }
  co_return space_.take(bytes);
}

// The rest of the last cluster is left unwritten, so that it takes no space on storage that is
// nearly full.
Task<HostOffset> Rewrite::store(ConstBytes bytes) {
  if (bytes.empty()) co_return HostOffset(0);
  const HostRange place = co_await take(bytes.size());
  co_await report_no_room(file_->write(place.offset, bytes));
  if (file_->size() < place.end().value()) {
    co_await report_no_room(file_->resize(place.end().value(), AllocationMode::kSparse));
  }
  co_return place.offset;
}

Task<HostOffset> Rewrite::copy_table(HostRange table, uint32_t entries) {
  ByteVector bytes(entries * sizeof(Be64));
  co_await file_->read(table.offset, Bytes(bytes).first(std::min(table.length, bytes.size())));
  co_return co_await store(bytes);
}

Task<> Rewrite::use_l1_table(HostRange table, uint32_t entries) {
  const HostOffset copy = co_await copy_table(table, entries);
  header_.l1_offset = copy.value();
  header_.l1_entries = entries;
}

// Version 2 has no dirty bit, but callers still rely on the sync.
Task<> Rewrite::mark_dirty() {
  if (stored_.version >= 3) stored_.incompatible_features |= kDirty;
  return write_fields(*file_, stored_);
}

Task<> Rewrite::share(HostRange l1_entries) {
  DISKPORT_ASSERT(refcounts_.has_value() && !old_metadata_);
  References references(*file_, stored_);
  co_await references.add_metadata();
  co_await references.add_future_active_entries(l1_entries);
  co_await references.add_data();
  // The raised refcounts and cleared flags must be durable before the caller copies an entry.
  // Otherwise, after a crash, a write to the disk could change or free the snapshot's clusters.
  co_await mark_dirty();
  co_await raise_refcounts(references.tally());
  co_await correct_flags_and_sync(references, false);
}

void Rewrite::require_no_new_refcounts() const {
  if (can_keep_refcount_structures(space_.taken())) return;
  fail(ENOSPC,
       "{}: its refcounts have to be rebuilt, and there is no room for that; free some space",
       file_->name());
}

Task<> Rewrite::mark_half_reverted() {
  stored_.l1_offset = stored_.l1_table().offset.value() + kHalfRevertedMark;
  return write_fields(*file_, stored_);
}

Task<> Rewrite::suspend_bitmaps() {
  stored_.autoclear_features &= ~kBitmapsConsistent;
  return write_fields(*file_, stored_);
}

// Returns whether the existing refcount blocks cover every cluster in `tally`, and also themselves
// and their table.
bool Rewrite::can_keep_refcount_structures(const ClusterTally& tally) const {
  if (!refcounts_) return false;
  for (uint64_t cluster = tally.next_used(0); cluster < tally.end();
       cluster = tally.next_used(align_up(cluster + 1, refcounts_->clusters_per_block()))) {
    if (!refcounts_->has_block(cluster)) return false;
  }
  for (const HostRange range : refcounts_->structures()) {
    for (HostOffset offset = range.offset; offset < range.end(); offset += header_.cluster_size()) {
      if (!refcounts_->has_block(offset.value() / header_.cluster_size())) return false;
    }
  }
  return true;
}

// Raises the refcounts that are too low for `tally`, and lowers none. Does not sync.
Task<> Rewrite::raise_refcounts(const ClusterTally& tally) {
  DISKPORT_ASSERT(refcounts_.has_value());
  if (old_metadata_) {
    co_await apply_difference(*refcounts_, *old_metadata_, tally, Direction::kRaise);
    co_return;
  }
  const uint64_t most = RefcountCodec(header_).max();
  const StoredRefcounts::Rule raise = [&](uint64_t cluster, uint64_t /*end*/, uint64_t refcount) {
    return std::clamp(tally.count(cluster), refcount, most);
  };
  co_await refcounts_->update(0, tally.end(), tally, raise);
}

// Lowers the refcounts that are too high for `tally`. Does not sync.
// REQUIRES: the switch has been written.
Task<> Rewrite::lower_refcounts(const ClusterTally& tally) {
  DISKPORT_ASSERT(refcounts_.has_value());
  if (old_metadata_) {
    co_await apply_difference(*refcounts_, *old_metadata_, tally, Direction::kLower);
    co_return;
  }
  const uint64_t cluster_size = header_.cluster_size();
  const StoredRefcounts::Rule lower = [&](uint64_t cluster, uint64_t end, uint64_t refcount) {
    const uint64_t references = tally.count(cluster);
    // A leaked cluster is not in space_ yet. Adding it lets free_unused_space() discard it too.
    end = std::min(end, file_->size() / cluster_size);
    if (references == 0 && refcount != 0 && cluster < end)
      space_.mark_taken({HostOffset(cluster * cluster_size), (end - cluster) * cluster_size});
    return references;
  };
  co_await refcounts_->update(0, refcounts_->end(), tally, lower);
}

// Sets the COPIED flags that are wrongly clear if `copied` is true, or else clears those that are
// wrongly set, and then syncs. A small edit does not change what is shared, so it only syncs.
Task<> Rewrite::correct_flags_and_sync(References& references, bool copied) {
  const WrongFlagVisitor correct = [this, copied](HostOffset /*target*/, bool should_be_set) {
    may_have_clear_flags_ |= should_be_set;
    return should_be_set == copied;
  };
  // The pass that clears flags also sees whether any has to be set.
  if (!old_metadata_ && (!copied || may_have_clear_flags_)) {
    co_await visit_wrong_copied_flags(*file_, header_, references, references.tally(), correct);
  }
  co_await file_->sync();
}

// Performs step 1: makes the file safe under both the old header and the new one, and syncs it.
Task<> Rewrite::prepare(References& references) {
  ClusterTally& tally = references.tally();
  // New refcount structures go into free space and take effect at the switch. They are written
  // before the image is marked dirty, so that a lack of room for them leaves it unmarked.
  if (!old_metadata_ && !can_keep_refcount_structures(tally)) {
    refcounts_.reset();
    co_await build_refcounts(*file_, header_, space_, tally);
  } else if (!old_metadata_) {
    for (const HostRange range : refcounts_->structures()) tally.add(range);
  }
  // The dirty bit must be durable before a refcount or flag changes, so that the next writer
  // repairs what a crash leaves.
  co_await mark_dirty();
  if (refcounts_) co_await raise_refcounts(tally);
  // A COPIED flag that is wrongly set lets a write change a snapshot, while one that is wrongly
  // clear only costs a copy. Flags are therefore cleared before the switch and set after it.
  co_await correct_flags_and_sync(references, false);
}

Task<> Rewrite::commit() {
  DISKPORT_ASSERT(!has_new_extensions_ || header_.version >= 3);
  // Any reason to refuse the new image is found before a refcount or the header changes.
  if (has_new_extensions_) co_await require_atomic_change(*file_, header_);
  References references(*file_, header_);
  co_await references.add_metadata();
  if (!old_metadata_) co_await references.add_data();
  require_no_corruption(*file_, references);
  require_wide_refcounts(*file_, header_, references.tally());
  co_await report_no_room(prepare(references));

  // Step 2, the switch. The new header is dirty too, because the refcounts are still too high.
  header_.incompatible_features |= stored_.incompatible_features & kDirty;
  if (has_new_extensions_) {
    // This needs no sync before step 3. If a crash keeps lowered refcounts and the old header, that
    // header is marked dirty, so the refcounts are rebuilt.
    co_await write_header(*file_, header_);
  } else {
    co_await write_fields(*file_, header_);
  }

  // Step 3. The refcounts and flags must be durable before the header says that they are right.
  if (refcounts_) co_await lower_refcounts(references.tally());
  co_await correct_flags_and_sync(references, true);
  header_.incompatible_features &= ~(kDirty | kCorrupt);
  co_await write_fields(*file_, header_);
  // Discarding destroys what the old header pointed to, so it waits until the new one is durable.
  co_await free_unused_space(references.tally());
}

// Discards the clusters that were taken but are not in `used`, or truncates the file if they are at
// its end.
Task<> Rewrite::free_unused_space(const ClusterTally& used) {
  const uint64_t cluster_size = header_.cluster_size();
  const ClusterTally& taken = space_.taken();
  const auto is_freed = [&](uint64_t cluster) {
    return taken.count(cluster) != 0 && used.count(cluster) == 0;
  };
  // A small edit has not counted the data, so the file may be in use up to its end.
  uint64_t file_end = old_metadata_ ? file_->size() : used.end() * cluster_size;
  for (uint64_t first = taken.next_used(0), end = 0; first < taken.end();
       first = taken.next_used(end)) {
    for (end = first; is_freed(end);) ++end;
    if (end == first) {
      end = used.end_of_run(first, taken.end());
      continue;
    }
    if (end * cluster_size >= file_end && file_->is_resizable()) {
      file_end = std::min(file_end, first * cluster_size);
      break;
    }
    // The edit is complete, and a failure here only wastes space.
    co_await failure_of(
        file_->discard(HostOffset(first * cluster_size), (end - first) * cluster_size));
  }
  if (file_->is_resizable() && file_->size() > file_end)
    co_await file_->resize(file_end, AllocationMode::kSparse);
}

Task<bool> finds_room(Task<> edit) {
  try {
    co_await edit;
  } catch (const Rewrite::NoRoom&) {
    co_return false;
  }
  co_return true;
}

Task<Header> rebuild_refcounts(File& file, Header header) {
  Rewrite rewrite = co_await Rewrite::begin(file, header);
  co_await rewrite.commit();
  co_return rewrite.header();
}

Task<Header> clear_unknown_autoclear_bits(File& file, Header header) {
  if ((header.autoclear_features & ~kKnownAutoclear) != 0) {
    header.autoclear_features &= kKnownAutoclear;
    co_await write_fields(file, header);
  }
  co_return header;
}

Task<Header> prepare_for_writing(File& file, const Header& header) {
  require_not_half_reverted(file, header);
  co_return co_await make_clean(file, header);
}

Task<Header> prepare_for_writing(File& file) {
  const Header header = co_await read_header(file);
  co_return co_await prepare_for_writing(file, header);
}

}  // namespace diskport::qcow2
