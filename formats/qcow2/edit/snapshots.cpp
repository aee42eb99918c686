#include "formats/qcow2/edit/snapshots.h"

#include <algorithm>
#include <charconv>
#include <chrono>

#include "formats/driver/table_scan.h"
#include "formats/qcow2/edit/bitmaps.h"
#include "formats/qcow2/edit/resize.h"
#include "formats/qcow2/entries.h"
#include "formats/qcow2/references.h"
#include "formats/qcow2/snapshot_table.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport::qcow2 {
namespace {

constexpr size_t kMaxSnapshotNameSize = 255;  // QEMU shows no more

// Returns one more than the highest ID. An ID that does not start with a number counts as 0.
std::string next_id(const SnapshotTable& table) {
  uint64_t highest = 0;
  for (const Snapshot& snapshot : table.snapshots) {
    uint64_t id = 0;
    std::from_chars(snapshot.id.data(), snapshot.id.data() + snapshot.id.size(), id);
    highest = std::max(highest, id);
  }
  return std::to_string(highest + 1);
}

// Fills in the first two fields of the extra data: the sizes of the VM state and of the disk.
void record_size(Snapshot& snapshot, const Header& header) {
  const std::array<Be64, 2> sizes{snapshot.vm_state_size(), snapshot.disk_size(header)};
  snapshot.extra.resize(std::max(snapshot.extra.size(), sizeof sizes));
  copy_bytes(bytes_of(sizes), snapshot.extra);
}

void require_not_half_deleted(const Snapshot& snapshot, const Header& header, const File& file) {
  if (!snapshot.is_half_deleted(header)) return;
  fail_as<Damage>("{}: the deletion of its snapshot \"{}\" was interrupted; delete it again",
                  file.name(), snapshot.name);
}

// Makes a copy of the snapshot's L1 table the active one, and gives the disk the snapshot's size.
Task<> revert_atomically(File& file, size_t index) {
  Rewrite rewrite = co_await Rewrite::begin_revert(file);
  const SnapshotTable table = co_await read_snapshot_table(file, rewrite.header());
  const Snapshot& snapshot = table.snapshots[index];
  const uint64_t size = snapshot.disk_size(rewrite.header());
  // The entries past the disk's end are the VM state, which stays with the snapshot.
  co_await rewrite.use_l1_table(snapshot.l1_table(), l1_entries_for(rewrite.header(), size, file));
  // These two read the old size from the header, so the size changes after them.
  co_await pin_snapshot_sizes(rewrite);
  co_await refit_bitmaps(rewrite, size, Refit::kMarkAllDirty);
  rewrite.header().size = size;
  co_await rewrite.commit();
}

// Writes the snapshot's L1 entries over the active ones, which needs no new space. The disk keeps
// its size. A crash can leave a mixture of old and new entries, each of them valid, so the image is
// marked as half reverted until it has both the snapshot's entries and its size.
Task<> revert_in_place(File& file, const Snapshot& snapshot) {
  Rewrite rewrite = co_await Rewrite::begin_revert(file);
  rewrite.require_no_new_refcounts();
  const Header& header = rewrite.header();
  const uint32_t entries = l1_entries_for(header, snapshot.disk_size(header), file);
  if (entries > header.l1_entries) {
    fail(ENOSPC, "{}: there is no room for the larger disk of that snapshot; free some space",
         file.name());
  }
  std::vector<Be64> active(header.l1_entries);
  co_await file.read(header.l1_table().offset, writable_bytes_of_array(active));
  std::vector<Be64> reverted(std::min(entries, snapshot.l1_entries.value()));
  const HostRange source{snapshot.l1_table().offset, reverted.size() * sizeof(Be64)};
  co_await file.read(source.offset, writable_bytes_of_array(reverted));
  reverted.resize(active.size(), 0);
  // The L2 tables will be shared with the snapshot, whose own COPIED flags need not be accurate.
  for (Be64& entry : reverted) entry &= ~kCopied;

  // The sectors that will change are first rewritten with their present content. If one is a hole
  // that cannot be filled, the revert fails now and not when half of the table has been replaced.
  const HostOffset table = header.l1_table().offset;
  co_await write_changed_sectors(file, table, bytes_of_array(reverted), bytes_of_array(active));
  // The bitmaps must be durable before the disk changes, or after a crash an incremental backup
  // would miss the change. share() syncs them.
  co_await mark_all_dirty_in_place(rewrite);
  co_await rewrite.share(source);
  co_await rewrite.mark_half_reverted();
  co_await write_changed_sectors(file, table, bytes_of_array(active), bytes_of_array(reverted));
  const bool has_its_size = snapshot.disk_size(header) == header.disk_size();
  rewrite.header().l1_offset = table.value() + (has_its_size ? 0 : kHalfRevertedMark);
  co_await rewrite.commit();
}

// Begins the edit that deletes a snapshot. It accepts an image that is marked corrupt, and damage
// that only this snapshot leads to, because deleting the snapshot may be the repair.
Task<Rewrite> begin_deleting(File& file, size_t index) {
  Header header = co_await read_header(file);
  require_not_half_reverted(file, header);
  header = co_await clear_unknown_autoclear_bits(file, header);
  try {
    co_return co_await Rewrite::begin(file, header);
  } catch (const Rewrite::BeyondRepair& error) {
    log::debug("{}", error.what());
  }
  co_return co_await Rewrite::begin(file, header, index);
}

// Removes the snapshot from the table. The commit frees the clusters that only it referred to.
Task<> delete_atomically(File& file, size_t index) {
  Rewrite rewrite = co_await begin_deleting(file, index);
  SnapshotTable table = co_await read_snapshot_table(file, rewrite.header());
  table.snapshots.erase(table.snapshots.begin() + static_cast<ptrdiff_t>(index));
  if (index != 0 && index == table.snapshots.size()) {
    --rewrite.header().snapshot_count;  // Dropping the last entry needs no new table.
  } else {
    co_await store_snapshots(rewrite, table);
  }
  co_await rewrite.commit();
}

// Frees the snapshot's L1 table and all that only it refers to, by changing the snapshot's entry in
// place. The entry gets a misaligned L1 offset, because QEMU would otherwise revert to it as to an
// empty disk. Snapshot::is_half_deleted() recognises the result.
Task<> empty_in_place(File& file, size_t index) {
  Rewrite rewrite = co_await begin_deleting(file, index);
  rewrite.require_no_new_refcounts();
  SnapshotTable table = co_await read_snapshot_table(file, rewrite.header());
  // The entry starts where the entries before it end.
  table.snapshots.resize(index);
  const HostOffset entry = table.place.offset + encode_snapshot_table(table.snapshots).size();
  // Emptying the entry leaves refcounts too high, so the image is marked dirty first.
  co_await rewrite.mark_dirty();
  const SnapshotFields emptied{.l1_offset = 1, .l1_entries = 0};
  co_await file.write(entry, bytes_of(emptied).first(offsetof(SnapshotFields, id_size)));
  co_await rewrite.commit();
}

}  // namespace

Task<> store_snapshots(Rewrite& rewrite, const SnapshotTable& table) {
  const ByteVector bytes = encode_snapshot_table(table.snapshots);
  if (table.snapshots.size() > kMaxSnapshots || bytes.size() > kMaxSnapshotTableBytes) {
    fail(EFBIG, "{}: its snapshot table is full; delete a snapshot first", rewrite.file().name());
  }
  const HostOffset offset = co_await rewrite.store(bytes);
  rewrite.header().snapshot_table_offset = offset.value();
  rewrite.header().snapshot_count = static_cast<uint32_t>(table.snapshots.size());
}

Task<> prefetch_tables(File& file) {
  const Header header = co_await read_header(file);
  References references(file, header);
  co_await references.add_metadata();
  co_await references.add_refcount_structures();
  const TableVisitor ignore = [](uint64_t /*position*/, Bytes /*chunk*/) { return false; };
  for (const HostRange table : references.metadata()) co_await scan_table(file, table, ignore);
}

Task<> create_snapshot(File& file, std::string name) {
  Rewrite rewrite = co_await Rewrite::begin(file);
  const Header& header = rewrite.header();
  if (header.has_incompatible(kExternalDataFile)) {
    fail(ENOTSUP, "{}: an image with a data file cannot have snapshots; create an overlay on it",
         file.name());
  }
  SnapshotTable table = co_await read_snapshot_table(file, header);
  if (name.empty() || name.size() > kMaxSnapshotNameSize)
    fail(EINVAL, "{}: a snapshot's name must have 1 to 255 bytes", file.name());
  if (std::ranges::count(table.snapshots, name, &Snapshot::name) != 0)
    fail(EEXIST, "{}: the snapshot name \"{}\" is taken; choose another", file.name(), name);
  Snapshot snapshot;
  snapshot.id = next_id(table);
  snapshot.name = name;
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  snapshot.date_seconds = static_cast<uint32_t>(now / std::chrono::seconds(1));
  snapshot.date_nanoseconds =
      static_cast<uint32_t>(now % std::chrono::seconds(1) / std::chrono::nanoseconds(1));
  record_size(snapshot, header);
  // The snapshot gets a copy of the L1 table. The commit then finds each L2 table and data cluster
  // once more, so it raises their refcounts and clears their COPIED flags.
  snapshot.l1_entries = header.l1_entries;
  const HostOffset l1 = co_await rewrite.copy_table(header.l1_table(), header.l1_entries);
  snapshot.l1_offset = l1.value();
  table.snapshots.push_back(std::move(snapshot));
  co_await store_snapshots(rewrite, table);
  co_await rewrite.commit();
}

Task<> revert_to_snapshot(File& file, std::string wanted) {
  const Header header = co_await read_header(file);
  const SnapshotTable table = co_await read_snapshot_table(file, header);
  const size_t index = find_snapshot(table, wanted, file);
  const Snapshot& snapshot = table.snapshots[index];
  require_not_half_deleted(snapshot, header, file);
  const bool is_done = co_await finds_room(revert_atomically(file, index));
  if (is_done) co_return;
  // There is no room for new tables. Reverting in place frees the clusters that only the active
  // disk had, which may make room for the atomic revert that a change of size still needs.
  co_await revert_in_place(file, snapshot);
  if (snapshot.disk_size(header) != header.disk_size()) co_await revert_atomically(file, index);
}

Task<> delete_snapshot(File& file, std::string wanted) {
  const Header header = co_await read_header(file);
  const SnapshotTable table = co_await read_snapshot_table(file, header);
  const size_t index = find_snapshot(table, wanted, file);
  const bool is_done = co_await finds_room(delete_atomically(file, index));
  if (is_done) co_return;
  // There is no room for a new snapshot table, so free the snapshot's clusters and try again.
  co_await empty_in_place(file, index);
  const bool has_freed_enough = co_await finds_room(delete_atomically(file, index));
  if (has_freed_enough) co_return;
  fail(ENOSPC,
       "{}: the snapshot's data is deleted, but there is no room for the new snapshot table; free "
       "{} and delete it again",
       file.name(), human_size(align_up(table.place.length, header.cluster_size())));
}

Task<> pin_snapshot_sizes(Rewrite& rewrite) {
  SnapshotTable table = co_await read_snapshot_table(rewrite.file(), rewrite.header());
  const ByteVector before = encode_snapshot_table(table.snapshots);
  for (Snapshot& snapshot : table.snapshots) record_size(snapshot, rewrite.header());
  if (encode_snapshot_table(table.snapshots) != before) co_await store_snapshots(rewrite, table);
}

}  // namespace diskport::qcow2
