#include "formats/qcow2/edit/rewrite.h"

#include "formats/qcow2/copied_flags.h"
#include "formats/qcow2/edit/refcount_builder.h"
#include "formats/qcow2/open_check.h"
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

Task<> report_no_room(Task<> step) {
  try {
    co_await step;
  } catch (const Error& error) {
    if (is_out_of_space(error)) throw Rewrite::NoRoom(error);
    throw;
  }
}

enum class Direction : uint8_t { kRaise, kLower };

// Changes refcounts by the difference between two tallies, where that goes in the given direction.
Task<> apply_difference(StoredRefcounts& refcounts, const ClusterTally& before,
                        const ClusterTally& after, Direction direction) {
  const StoredRefcounts::Rule rule = [&](uint64_t cluster, uint64_t refcount) {
    return refcount + after.count(cluster) - before.count(cluster);
  };
  const ClusterTally& more = direction == Direction::kRaise ? after : before;
  const ClusterTally& fewer = direction == Direction::kRaise ? before : after;
  for (uint64_t cluster = more.next_used(0); cluster < more.end();
       cluster = more.next_used(cluster + 1)) {
    if (more.count(cluster) > fewer.count(cluster))
      co_await refcounts.update(cluster, cluster + 1, rule);
  }
}

}  // namespace

Rewrite::Rewrite(File& file, const Header& header)
    : file_(&file),
      stored_(header),
      header_(header),
      space_(ClusterTally(file.name(), header.cluster_size()), header.cluster_size()) {
  stored_.autoclear_features &= kKnownAutoclear;
  header_.autoclear_features &= kKnownAutoclear;
}

Task<Rewrite> Rewrite::begin(File& file, Header header, std::optional<size_t> ignored_snapshot) {
  Rewrite rewrite(file, header);
  co_await rewrite.count_all_references(ignored_snapshot);
  co_return rewrite;
}

Task<Rewrite> Rewrite::begin(File& file) {
  const Header header = co_await prepare_for_writing(file);
  co_return co_await begin(file, header);
}

Task<Rewrite> Rewrite::begin_small(File& file) {
  const Header header = co_await prepare_for_writing(file);
  References checked(file, header);
  std::vector<Be64> table = co_await check_at_open(file, header, checked);
  if (checked.result().corruptions != 0) co_return co_await begin(file, header);

  References metadata(file, header);
  co_await metadata.add_metadata();
  Rewrite rewrite(file, header);
  rewrite.refcounts_.emplace(file, header, std::move(table));
  rewrite.old_metadata_ = metadata.tally();
  rewrite.space_ = FreeSpace(metadata.tally(), header.cluster_size());
  co_return rewrite;
}

Task<> Rewrite::count_all_references(std::optional<size_t> ignored_snapshot) {
  // What a killed writer has unlinked is free space only once that is durable.
  co_await file_->sync();
  References references(*file_, stored_);
  co_await references.add_metadata(ignored_snapshot);
  co_await references.add_data();
  require_no_corruption(*file_, references);
  // Damaged or not, the refcount structures stay until the switch.
  std::vector<Be64> table = co_await references.add_refcount_structures();
  refcounts_.reset();
  if (references.result().corruptions == 0) refcounts_.emplace(*file_, stored_, std::move(table));
  old_metadata_.reset();
  space_ = FreeSpace(std::move(references.tally()), stored_.cluster_size());
  for (const HostRange range : added_) space_.mark_taken(range);
}

Task<HostRange> Rewrite::take(uint64_t bytes) {
  const uint64_t cluster_size = header_.cluster_size();
  if (old_metadata_) {
    const uint64_t from = added_.empty() ? 0 : added_.back().end().value() / cluster_size;
    const std::optional<uint64_t> first =
        co_await refcounts_->find_free(from, divide_up(bytes, cluster_size));
    if (first) {
      added_.push_back({HostOffset(*first * cluster_size), align_up(bytes, cluster_size)});
      co_return added_.back();
    }
    co_await count_all_references(std::nullopt);  // to build refcounts that reach further
  }
  co_return space_.take(bytes);
}

// The rest of the last cluster is left unwritten, since on a full disk every block counts.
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

// Version 2 has no dirty bit, but gets the sync.
Task<> Rewrite::mark_dirty() {
  if (stored_.version >= 3) stored_.incompatible_features |= kDirty;
  return write_fields(*file_, stored_);
}

Task<> Rewrite::share(HostRange l1_entries) {
  References references(*file_, stored_);
  co_await references.add_metadata();
  co_await references.add_future_active_entries(l1_entries);
  co_await references.add_data();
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

Task<> Rewrite::suspend_bitmaps() {
  stored_.autoclear_features &= ~kBitmapsConsistent;
  return write_fields(*file_, stored_);
}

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

Task<> Rewrite::raise_refcounts(const ClusterTally& tally) {
  if (old_metadata_) {
    co_await apply_difference(*refcounts_, *old_metadata_, tally, Direction::kRaise);
    co_return;
  }
  const uint64_t most = RefcountCodec(header_).max();
  const StoredRefcounts::Rule raise = [&](uint64_t cluster, uint64_t refcount) {
    return std::clamp(tally.count(cluster), refcount, most);
  };
  co_await refcounts_->update(0, tally.end(), raise);
}

Task<> Rewrite::lower_refcounts(const ClusterTally& tally) {
  if (old_metadata_) {
    co_await apply_difference(*refcounts_, *old_metadata_, tally, Direction::kLower);
    co_return;
  }
  const uint64_t cluster_size = header_.cluster_size();
  const StoredRefcounts::Rule lower = [&](uint64_t cluster, uint64_t refcount) {
    const uint64_t references = tally.count(cluster);
    // This may be a leak, whose space is to be given back too.
    if (references == 0 && refcount != 0 && cluster < file_->size() / cluster_size) {
      space_.mark_taken({HostOffset(cluster * cluster_size), cluster_size});
    }
    return references;
  };
  co_await refcounts_->update(0, refcounts_->end(), lower);
}

// Sets or clears the COPIED flags that should be so, and syncs.
Task<> Rewrite::correct_flags_and_sync(References& references, bool copied) {
  const WrongFlagVisitor correct = [copied](HostOffset /*target*/, bool should_be_set) {
    return should_be_set == copied;
  };
  if (!old_metadata_) {
    co_await visit_wrong_copied_flags(*file_, header_, references, references.tally(), correct);
  }
  co_await file_->sync();
}

// Makes the file fit for both the old header and the new one.
Task<> Rewrite::prepare(References& references) {
  ClusterTally& tally = references.tally();
  if (!old_metadata_ && !can_keep_refcount_structures(tally)) {
    refcounts_.reset();
    co_await build_refcounts(*file_, header_, space_, tally);
  } else if (!old_metadata_) {
    for (const HostRange range : refcounts_->structures()) tally.add(range);
  }
  co_await mark_dirty();
  if (refcounts_) co_await raise_refcounts(tally);
  // A COPIED flag that is wrongly clear only costs a copy, so flags are cleared before the switch
  // and set after it.
  co_await correct_flags_and_sync(references, false);
}

Task<> Rewrite::commit() {
  if (has_new_extensions_) co_await require_atomic_change(*file_, header_);
  References references(*file_, header_);
  co_await references.add_metadata();
  if (!old_metadata_) co_await references.add_data();
  require_no_corruption(*file_, references);
  require_wide_refcounts(*file_, header_, references.tally());
  co_await report_no_room(prepare(references));

  header_.incompatible_features |= stored_.incompatible_features & kDirty;
  if (has_new_extensions_) {
    // This needs no sync: only version 3 has such extensions, and its dirty bit covers what
    // follows.
    co_await write_header(*file_, header_);
  } else {
    co_await write_fields(*file_, header_);
  }

  if (refcounts_) co_await lower_refcounts(references.tally());
  co_await correct_flags_and_sync(references, true);
  header_.incompatible_features &= ~(kDirty | kCorrupt);
  co_await write_fields(*file_, header_);
  co_await free_unused_space(references.tally());
}

// Discards the clusters that were taken and are not used now, or cuts them off the file's end.
Task<> Rewrite::free_unused_space(const ClusterTally& used) {
  const uint64_t cluster_size = header_.cluster_size();
  const ClusterTally& taken = space_.taken();
  const auto is_freed = [&](uint64_t cluster) {
    return taken.count(cluster) != 0 && used.count(cluster) == 0;
  };
  // A small change has not counted the data, so the file may be in use up to its end.
  uint64_t file_end = old_metadata_ ? file_->size() : used.end() * cluster_size;
  for (uint64_t first = taken.next_used(0), end = 0; first < taken.end();
       first = taken.next_used(end + 1)) {
    for (end = first; is_freed(end);) ++end;
    if (end == first) continue;
    if (end * cluster_size >= file_end && file_->is_resizable()) {
      file_end = std::min(file_end, first * cluster_size);
      break;
    }
    // The change is complete, and a failure here only wastes space.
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

Task<Header> prepare_for_writing(File& file) {
  Header header = co_await read_header(file);
  if (header.has_incompatible(kCorrupt)) {
    fail(EIO, "{}: it is marked corrupt; {} to read it, or {}", file.name(), Remedy::kReadOnly,
         Remedy::kRepair);
  }
  if ((header.autoclear_features & ~kKnownAutoclear) != 0) {
    header.autoclear_features &= kKnownAutoclear;
    co_await write_fields(file, header);
  }
  if (!header.has_incompatible(kDirty)) co_return header;
  log::info("{}: it was not closed cleanly; rebuilding its refcounts", file.name());
  co_return co_await rebuild_refcounts(file, header);
}

}  // namespace diskport::qcow2
