#include "formats/qcow2/writer.h"

#include <boost/container/small_vector.hpp>

#include "formats/block/data_cipher.h"
#include "formats/qcow2/open_check.h"
#include "io/base/assert.h"
#include "io/base/compression.h"

namespace diskport::qcow2 {
namespace {

// A commit is due when this many ranges are waiting to be released.
constexpr size_t kMaxUnlinkedRanges = 16384;
// A commit is also due when this many bytes are waiting to be freed and as many have been
// allocated meanwhile, since those allocations could have reused the space.
constexpr uint64_t kMaxAvoidableGrowth = 64 * kMiB;
// At most this many trimmed clusters can be reclaimed. Any more wait for a commit.
constexpr size_t kMaxTrimmedClusters = 4096;

// Most requests change only a few entries.
template <typename T>
using PerEntry = boost::container::small_vector<T, 4>;

}  // namespace

Task<std::unique_ptr<Writer>> Writer::open(Tables& tables, const OpenContext& context,
                                           BitmapStore& bitmaps) {
  DISKPORT_ASSERT(!tables.header.has_incompatible(kDirty | kCorrupt));
  References references(*tables.file, tables.header);
  std::vector<Be64> table =
      co_await check_at_open(*tables.file, tables.header, references, context.mode.follows_writer);
  auto writer = std::make_unique<Writer>(tables, context.cache, bitmaps, std::move(table));
  writer->refcounts_.skip_to(context.mode.first_free);
  if (context.mode.follows_writer) writer->refcounts_.expect_spliced_gaps();
  tables.guard.protect_all(references.metadata(), references.result());
  // begin_tracking() writes to the file, so it follows the check and is skipped if that fails.
  if (references.result().corruptions == 0) co_await bitmaps.begin_tracking();
  co_return writer;
}

Writer::Writer(Tables& tables, Cache& cache, BitmapStore& bitmaps, std::vector<Be64> refcount_table)
    : tables_(tables),
      bitmaps_(bitmaps),
      codec_(tables.codec),
      cluster_size_(tables.header.cluster_size()),
      header_(*tables.file, tables.header),
      refcounts_(tables, cache, header_, std::move(refcount_table)),
      compressed_space_(*tables.file, refcounts_, cluster_size_) {}

uint64_t Writer::zero_unit(const Extent& extent, ZeroMode mode) const {
  // A raw data file is read without the tables, so it must hold the zeros itself.
  if (tables_.header.has_raw_data_file()) return 0;
  // Version 2 has no zero flag and can only make a cluster unallocated. A backing file would show
  // through there, even one that is added later, so this is good enough only for a trim.
  const bool may_unlink = mode == ZeroMode::kTrim && tables_.header.backing_name.empty();
  if (!codec_.has_zero_flag() && !may_unlink) return 0;
  // A compressed cluster can be given up only as a whole.
  return extent.kind == Extent::kEncoded ? cluster_size_ : codec_.subcluster_size();
}

void Writer::begin_change(GuestOffset offset, uint64_t length) {
  tables_.guard.require_intact();
  bitmaps_.record(offset, length);
}

void Writer::check_overwrite(const Extent& extent) {
  if (!has_data_file()) tables_.guard.require_no_metadata({extent.host, extent.length});
}

// Returns the L2 entries from that of `offset` on, ready to be edited: their table belongs to the
// active L1 table alone, and their slice has space in the file. Every remapping starts here.
Task<L2Entries> Writer::writable_entries(GuestOffset offset) {
  const TableCache::Slice l1 =
      co_await tables_.l1_entries(tables_.header.l1_table().offset, offset);
  if (!tables_.l1_entry(l1).is_copied()) co_await replace_table(l1, offset);
  TableCache::Slice slice = co_await tables_.l2_slice(tables_.l1_entry(l1), offset);
  co_await tables_.cache.reserve(slice);
  co_return tables_.l2_entries(std::move(slice), offset);
}

// Gives the first L1 entry of `l1` an L2 table of its own, if it has none or shares one with a
// snapshot.
Task<> Writer::replace_table(const TableCache::Slice& l1, GuestOffset offset) {
  const auto guard = co_await new_table_mutex_.lock();
  const L1Entry original = tables_.l1_entry(l1);
  // Another request may have replaced the table while this one waited for the lock.
  if (original.is_copied()) co_return;
  // The L1 slice is reserved first, so that linking the new table cannot run out of space. That
  // needs the whole slice within the file, and qemu-img ends a new image at its last L1 entry.
  co_await refcounts_.cover(tables_.header.l1_table().rounded_out(cluster_size_));
  co_await tables_.cache.reserve(l1);
  if (original.has_table()) {
    const uint64_t users = co_await refcounts_.count_at(original.table());
    // The table is not shared after all. An interrupted edit can leave the COPIED flag clear.
    if (users == 1) co_return tables_.store_l1_entry(l1, offset, {original.word | kCopied});
  }
  const Refcounts::Grant table = co_await refcounts_.allocate(1);
  if (const auto failure = co_await failure_of(fill_table(table, original))) {
    co_await failure_of(release_unused(table.clusters));  // at worst it leaks
    std::rethrow_exception(failure);
  }
  // Other requests read the L1 entry without a lock, so it changes only after the table has been
  // filled and protected. The old table is released after that, as release_after_commit() requires.
  tables_.guard.protect(table.clusters);
  tables_.store_l1_entry(l1, offset, {table.clusters.offset.value() | kCopied});
  if (original.has_table()) release_after_commit({original.table(), cluster_size_}, false);
}

// Makes a new L2 table a copy of the table of `original`, or empty if there is none. The refcounts
// of the data stay as they are, because they count each L1 table that leads to the data.
Task<> Writer::fill_table(const Refcounts::Grant& table, L1Entry original) {
  DISKPORT_ASSERT(table.clusters.length == cluster_size_);
  File& file = *tables_.file;
  if (original.has_table()) {
    // A shared table is never edited, so the file has its current content.
    const Buffer content(cluster_size_);
    co_await file.read(original.table(), content.bytes());
    co_await file.write(table.clusters.offset, content.bytes());
  } else if (!table.is_zeroed) {
    co_await file.zero(table.clusters.offset, cluster_size_, AllocationMode::kAllocated);
  }
}

// Decodes an entry whose storage is about to be written to or released. Fails if the entry is
// invalid or points to metadata or past the file's end, since acting on it would spread the damage.
Cluster Writer::replaceable_cluster(const L2Entries& entries, size_t index) {
  const Cluster cluster = tables_.cluster(entries, index);
  if (!cluster.has_storage() || has_data_file()) return cluster;
  if (cluster.storage.offset.value() >= tables_.file->size()) {
    tables_.guard.trip("a cluster lies past the file's end");
  }
  tables_.guard.require_no_metadata(cluster.storage);
  return cluster;
}

// Returns where new storage for the first `clusters` entries would adjoin that of their neighbours.
// The neighbours are not locked and may be changing, so only their first word is read, as a hint.
Refcounts::Goals Writer::goals_for(const L2Entries& entries, uint64_t clusters) const {
  const uint64_t before = entries.slice.word_before(entries.words_per_entry);
  const uint64_t after = clusters < entries.size() ? entries.words(clusters).descriptor : 0;
  return {.start = codec_.decode({before, 0}).storage.end(),
          .end = codec_.decode({after, 0}).storage.offset};
}

// Takes back the storage that the clusters from `first` on had until a trim that is not committed
// yet. Returns an empty range unless that storage covers all the clusters or begins at `goal`.
//
// This reuse need not wait for a commit. The entries in the file may still point to the storage,
// but only for these same clusters, so a crash cannot show their data anywhere else on the disk.
HostRange Writer::reclaim(GuestOffset first, uint64_t clusters, HostOffset goal) {
  const std::lock_guard lock(unlinked_mutex_);
  const auto begin = trimmed_.find(first);
  if (begin == trimmed_.end()) return {};
  HostRange storage{begin->second, 0};
  auto end = begin;
  for (; storage.length < clusters * cluster_size_ && end != trimmed_.end() &&
         end->first == first + storage.length && end->second == storage.end();
       ++end) {
    storage.length += cluster_size_;
  }
  if (storage.length < clusters * cluster_size_ && storage.offset != goal) return {};
  trimmed_.erase(begin, end);
  DISKPORT_ASSERT(freeable_bytes_ >= storage.length);
  freeable_bytes_ -= storage.length;
  return storage;
}

Task<Allocation> Writer::allocate(GuestOffset offset, uint64_t length) {
  const L2Entries entries = co_await writable_entries(offset);
  const Cluster first = replaceable_cluster(entries, 0);
  // First choose how many clusters to cover. A cluster that keeps its storage is handled alone.
  // Otherwise the clusters up to the next such one move together, into adjacent storage.
  const uint64_t touched =
      std::min(entries.size(), divide_up(offset + length - entries.first, cluster_size_));
  uint64_t clusters = 1;
  while (!first.is_exclusive() && clusters < touched &&
         !replaceable_cluster(entries, clusters).is_exclusive()) {
    ++clusters;
  }

  // Then find their storage. No entry changes until link(), after the caller has filled it.
  Allocation space{.guest = {}, .file = tables_.data_file.get()};
  space.cipher = tables_.cipher.get();
  HostOffset storage(entries.first.value());  // a data file has each cluster at its own offset
  space.is_new = !first.is_exclusive() && !has_data_file();
  if (space.is_new) {
    const Refcounts::Goals goals = goals_for(entries, clusters);
    Refcounts::Grant grant{.clusters = reclaim(entries.first, clusters, goals.start)};
    space.is_reclaimed = grant.clusters.length != 0;
    if (!space.is_reclaimed) grant = co_await refcounts_.allocate(clusters, goals);
    DISKPORT_ASSERT(grant.clusters.length != 0 &&
                    grant.clusters.length <= clusters * cluster_size_);
    storage = grant.clusters.offset;
    clusters = grant.clusters.length / cluster_size_;
    // Zeros in the file would decrypt to noise.
    space.is_zeroed = grant.is_zeroed && !tables_.cipher;
    space.is_prepared = grant.is_prepared;
    const std::lock_guard lock(unlinked_mutex_);
    if (freeable_bytes_ != 0 && !space.is_reclaimed)
      bytes_allocated_since_unlink_ += grant.clusters.length;
  } else if (first.has_storage()) {
    storage = first.storage.offset;
    // The file may end inside this cluster.
    if (!has_data_file()) co_await refcounts_.cover(first.storage);
  }

  // Last, work out the range that the caller has to fill, in whole subclusters.
  const uint64_t unit = codec_.subcluster_size();
  const GuestOffset last_cluster = entries.first + ((clusters - 1) * cluster_size_);
  space.guest = offset.aligned_down(unit);
  GuestOffset end = std::min((offset + length).aligned_up(unit), last_cluster + cluster_size_);
  if (space.is_new) {
    // The old storage will be released, so the range must include each subcluster that holds data.
    // Subclusters before the first or after the last of those need no copy.
    const uint32_t last_data = codec_.decode(entries.words(clusters - 1)).data;
    space.guest = std::min(space.guest, entries.first + (std::countr_zero(first.data) * unit));
    end = std::max(end, last_cluster + (std::bit_width(last_data) * unit));
  }
  if (has_data_file()) end = std::min(end, GuestOffset(tables_.data_file->size()));
  DISKPORT_ASSERT(storage.within(cluster_size_) == 0);
  space.host = storage + (space.guest - entries.first);
  space.length = end - space.guest;
  // Most writes to subclusters go into a cluster that is not new, and could not use a stock.
  space.may_be_over_zeros = unit == cluster_size_ && stock_policy_.is_candidate(space);
  co_return space;
}

Task<> Writer::link(const Allocation& allocation) {
  DISKPORT_ASSERT(allocation.host.within(cluster_size_) == allocation.guest.within(cluster_size_));
  const L2Entries entries = co_await writable_entries(allocation.guest);
  DISKPORT_ASSERT(allocation.guest + allocation.length <=
                  entries.first + (entries.size() * cluster_size_));
  const HostOffset storage = allocation.host.aligned_down(cluster_size_);
  PerEntry<Cluster> replaced;
  PerEntry<L2Words> replacements;
  for (uint64_t index = 0, done = 0; done < allocation.length; ++index) {
    const uint64_t start = (allocation.guest + done).within(cluster_size_);
    const uint32_t filled = codec_.subclusters(start, allocation.length - done);
    const Cluster before = codec_.decode(entries.words(index));
    const Cluster after{.storage = {storage + (index * cluster_size_), cluster_size_},
                        .is_copied = true,
                        .data = before.data | filled,
                        .zeros = before.zeros & ~filled};
    replacements.push_back(codec_.encode(after));
    if (allocation.is_new) replaced.push_back(before);
    done += cluster_size_ - start;
  }
  tables_.store_l2_entries(entries, {replacements.data(), replacements.size()},
                           stock_policy_.note_link(allocation));
  for (const Cluster& cluster : replaced) release_after_commit(cluster);
}

Task<HostRange> Writer::store_unlinked(GuestOffset offset, ConstBytes clusters) {
  const Refcounts::Grant grant = co_await refcounts_.allocate(clusters.size() / cluster_size_);
  const HostRange place = grant.clusters;
  const ConstBytes data = clusters.first(place.length);
  Task<> writing = tables_.cipher ? tables_.cipher->write(*tables_.file, place.offset, offset, data)
                                  : tables_.file->write(place.offset, data);
  if (const auto failure = co_await failure_of(std::move(writing))) {
    co_await failure_of(release_unused(place));
    std::rethrow_exception(failure);
  }
  co_return place;
}

Task<> Writer::abandon(const Allocation& allocation) {
  const HostRange storage{allocation.host, allocation.length};
  if (allocation.is_reclaimed) {
    // The entries in the file may still point to reclaimed storage.
    release_after_commit(storage, true);
  } else if (allocation.is_new) {
    co_await release_unused(storage);
  }
}

// Releases clusters at once, without waiting for a commit.
// REQUIRES: no entry has pointed to them since they were allocated.
Task<> Writer::release_unused(HostRange clusters) {
  return refcounts_.release(std::vector<HostRange>(1, clusters));
}

// Frees a range of the external data file, if there is one and `mode` asks for that. Encrypted data
// stays, because after a crash the old entry would decrypt the hole to noise.
Task<> Writer::free_in_data_file(HostRange range, ZeroMode mode) {
  if (!has_data_file() || tables_.cipher) co_return;
  File& file = *tables_.data_file;
  if (mode == ZeroMode::kTrim) co_await file.discard(range.offset, range.length);
  if (mode == ZeroMode::kUnmap)
    co_await file.try_zero(range.offset, range.length, AllocationMode::kSparse);
}

Task<uint64_t> Writer::mark_zeros(GuestOffset offset, uint64_t length, ZeroMode mode) {
  DISKPORT_ASSERT(offset.within(codec_.subcluster_size()) == 0);
  const L2Entries entries = co_await writable_entries(offset);
  length = std::min(length, entries.first + (entries.size() * cluster_size_) - offset);
  // This need not wait for a commit, because no other guest cluster can get this part of a data
  // file. It comes before the edit so that a failure leaves the entries as they were.
  co_await free_in_data_file({HostOffset(offset.value()), length}, mode);

  PerEntry<std::pair<GuestOffset, Cluster>> trimmed;
  PerEntry<L2Words> replacements;
  for (uint64_t index = 0, done = 0; done < length; ++index) {
    const uint64_t start = (offset + done).within(cluster_size_);
    const Cluster before = replaceable_cluster(entries, index);
    const uint32_t zeroed =
        before.is_compressed ? before.data : codec_.subclusters(start, length - done);
    Cluster after = before;
    after.data &= ~zeroed;
    if (codec_.has_zero_flag()) after.zeros |= zeroed;
    // Shared or compressed storage can never be written in place, so it is not worth keeping.
    if (after.data == 0 && (frees_storage(mode) || !before.is_exclusive())) after.storage = {};
    replacements.push_back(codec_.encode(after));
    if (before.has_storage() && !after.has_storage())
      trimmed.emplace_back(entries.first + (index * cluster_size_), before);
    done += cluster_size_ - start;
  }
  tables_.store_l2_entries(entries, {replacements.data(), replacements.size()});
  for (const auto& [guest, cluster] : trimmed) release_trimmed(guest, cluster);
  co_return length;
}

// The format has no compression for encrypted clusters, or for those of a data file.
ClusterCompressor* Writer::compressor() {
  return tables_.cipher || has_data_file() ? nullptr : this;
}

ByteVector Writer::compress(ConstBytes cluster) const {
  constexpr int kZstdLevel = 3;
  constexpr int kDeflateWindowBits = 12;  // QEMU's decoder is set up for no larger a window.
  ByteVector bytes = tables_.header.compression() == Compression::kZstd
                         ? zstd_block(cluster, kZstdLevel)
                         : deflate_block(cluster, kDeflateWindowBits);
  if (bytes.size() >= cluster.size()) bytes.clear();
  bytes.shrink_to_fit();
  return bytes;
}

Task<> Writer::store(std::span<const CompressedCluster> clusters) {
  const std::vector<HostRange> places = co_await compressed_space_.write(clusters);
  for (size_t index = 0; index < clusters.size(); ++index) {
    const L2Entries entries = co_await writable_entries(clusters[index].offset);
    const Cluster before = replaceable_cluster(entries, 0);
    const L2Words after = codec_.encode_compressed(places[index]);
    tables_.store_l2_entries(entries, {&after, 1});
    release_after_commit(before);
  }
}

// Like release_after_commit(), but until that commit the guest cluster at `offset` may reclaim the
// storage.
void Writer::release_trimmed(GuestOffset offset, const Cluster& cluster) {
  if (cluster.is_exclusive() && !has_data_file()) {
    const std::lock_guard lock(unlinked_mutex_);
    if (trimmed_.size() < kMaxTrimmedClusters &&
        trimmed_.emplace(offset, cluster.storage.offset).second) {
      freeable_bytes_ += cluster_size_;
      return;
    }
  }
  release_after_commit(cluster);
}

// The clusters of an external data file have no refcounts, so there is nothing to release.
void Writer::release_after_commit(const Cluster& cluster) {
  if (!cluster.has_storage() || has_data_file()) return;
  release_after_commit(cluster.storage, cluster.is_exclusive() || cluster.is_compressed);
}

// Has the next commit drop one reference to each cluster that `storage` touches. `may_free` is
// false if a snapshot is expected to keep the clusters, so that a commit would gain no space.
// REQUIRES: the entry that pointed to it has been changed in memory already. Otherwise a commit
// could free the storage without having written that change.
void Writer::release_after_commit(HostRange storage, bool may_free) {
  const HostRange clusters = storage.rounded_out(cluster_size_);
  const std::lock_guard lock(unlinked_mutex_);
  if (may_free) freeable_bytes_ += clusters.length;
  if (!unlinked_.empty() && unlinked_.back().end() == clusters.offset) {
    unlinked_.back().length += clusters.length;
  } else {
    unlinked_.push_back(clusters);
  }
}

// Once the guard has tripped, one more commit is wanted, to mark the image corrupt.
bool Writer::wants_commit() const {
  if (tables_.guard.has_tripped()) return !is_marked_corrupt_;
  if (tables_.cache.is_overfull() || refcounts_.is_overfull() || bitmaps_.has_bits_at_risk())
    return true;
  const std::lock_guard lock(unlinked_mutex_);
  return unlinked_.size() >= kMaxUnlinkedRanges ||
         std::min(freeable_bytes_, bytes_allocated_since_unlink_) >= kMaxAvoidableGrowth;
}

// Other requests go on changing entries during a commit, so they are copied. All that the copy
// points to has been written and counted by now, and step 1 therefore covers it.
Writer::Commit Writer::begin_commit() {
  // The unlinked storage is taken first, so that the copy has every change that unlinked it.
  // Whatever is unlinked from now on waits for the next commit.
  Commit begun;
  {
    const std::lock_guard lock(unlinked_mutex_);
    begun.unlinked.swap(unlinked_);
    for (const auto& cluster : std::exchange(trimmed_, {}))
      begun.unlinked.push_back({cluster.second, cluster_size_});
    freeable_bytes_ = bytes_allocated_since_unlink_ = 0;
  }
  begun.entries = tables_.cache.snapshot();
  return begun;
}

Task<bool> Writer::commit_round(NextCommit next) {
  Commit begun;
  std::exception_ptr failure = co_await failure_of(store_and_sync(next, begun));
  if (failure) {
    // The entries in the file may still point to the storage, so a later commit has to release it.
    for (const HostRange range : begun.unlinked) release_after_commit(range, true);
    co_await tables_.cache.note_failed_commit(*tables_.file);
    if (has_data_file()) co_await tables_.cache.note_failed_commit(*tables_.data_file);
  } else {
    std::vector<HostRange> unlinked = std::exchange(committing_, std::move(begun)).unlinked;
    // A commit without entries has no step 2.
    if (committing_.entries.empty())
      std::ranges::copy(std::exchange(committing_.unlinked, {}), std::back_inserter(unlinked));
    failure = co_await failure_of(release(std::move(unlinked)));
  }
  if (tables_.guard.has_tripped() && !is_marked_corrupt_) {
    if (tables_.header.version >= 3) co_await header_.set_incompatible(kCorrupt, true);
    is_marked_corrupt_ = true;
  }
  if (failure) std::rethrow_exception(failure);
  const bool is_complete = committing_.entries.empty();
  co_return is_complete;
}

// Performs step 2 of the commit that is under way and step 1 of the next, which it puts in `begun`.
Task<> Writer::store_and_sync(NextCommit next, Commit& begun) {
  co_await tables_.cache.write(committing_.entries);
  if (next == NextCommit::kNone) co_return co_await tables_.file->sync();
  if (bitmaps_.has_bits_at_risk() && !tables_.guard.has_tripped())
    co_await bitmaps_.store(refcounts_);
  // The requests have written the data and the new tables themselves.
  begun = begin_commit();
  uint64_t stock_end = 0;
  if (!tables_.guard.has_tripped()) stock_end = co_await refcounts_.restock(stock_policy_);
  co_await refcounts_.write_back();
  if (begun.entries.order == TableCache::Order::kAny) {
    const TableCache::Snapshot entries = std::exchange(begun.entries, {});
    // If the sync fails, the older entries must not be written again, over these.
    committing_.entries = {};
    co_await tables_.cache.write(entries);
  }
  if (has_data_file()) co_await tables_.data_file->sync();
  co_await tables_.file->sync();
  refcounts_.note_stock_is_durable(stock_end);
}

// Performs step 3. It needs no sync, since losing it only leaks clusters. It is not tried again
// after a failure, which could lower a refcount twice, and it is left out if the image is corrupt.
Task<> Writer::release(std::vector<HostRange> unlinked) {
  if (tables_.guard.has_tripped()) co_return;
  const bool has_ranges = !unlinked.empty();
  size_t freed_late = 0;
  const std::exception_ptr failure =
      co_await failure_of(assign(freed_late, refcounts_.release_data(std::move(unlinked))));
  const bool has_released = has_ranges || freed_late != 0;
  if (has_released) ++release_count_;
  if (failure) std::rethrow_exception(failure);
  if (has_released) co_await refcounts_.write_back();
}

bool Writer::needs_mark_clean() const {
  if (tables_.guard.has_tripped()) return !is_marked_corrupt_;
  const std::lock_guard lock(unlinked_mutex_);
  return !unlinked_.empty() || !trimmed_.empty() || tables_.cache.has_changes() ||
         refcounts_.needs_settling();
}

Task<> Writer::mark_clean() {
  stock_policy_.forget_links();
  co_await commit();
  if (!tables_.guard.has_tripped()) co_await refcounts_.settle();
}

// Storing the bitmaps may allocate and release clusters. The commit comes before it, to free space,
// and the last refcounts are written after it.
Task<> Writer::close() {
  stock_policy_.forget_links();
  co_await commit();
  if (!tables_.guard.has_tripped()) {
    co_await bitmaps_.close(refcounts_);
    co_await refcounts_.settle();
  }
  if (Journal* journal = tables_.cache.journal()) journal->finish();
}

}  // namespace diskport::qcow2
