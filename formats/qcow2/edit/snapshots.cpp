#include "formats/qcow2/edit/snapshots.h"

#include <algorithm>
#include <charconv>
#include <chrono>

#include "formats/qcow2/edit/bitmaps.h"
#include "formats/qcow2/edit/resize.h"
#include "formats/qcow2/snapshot_table.h"

namespace diskport::qcow2 {
namespace {

constexpr size_t kMaxSnapshotNameSize = 255;  // QEMU shows no more

Task<> store_snapshots(Rewrite& rewrite, const SnapshotTable& table) {
  const ByteVector bytes = encode_snapshot_table(table.snapshots);
  if (table.snapshots.size() > kMaxSnapshots || bytes.size() > kMaxSnapshotTableBytes) {
    fail(EFBIG, "{}: its snapshot table is full; delete a snapshot first", rewrite.file().name());
  }
  const HostOffset offset = co_await rewrite.store(bytes);
  rewrite.header().snapshot_table_offset = offset.value();
  rewrite.header().snapshot_count = static_cast<uint32_t>(table.snapshots.size());
}

std::string next_id(const SnapshotTable& table) {
  uint64_t highest = 0;
  for (const Snapshot& snapshot : table.snapshots) {
    uint64_t id = 0;
    std::from_chars(snapshot.id.data(), snapshot.id.data() + snapshot.id.size(), id);
    highest = std::max(highest, id);
  }
  return std::to_string(highest + 1);
}

void record_size(Snapshot& snapshot, const Header& header) {
  const std::array<Be64, 2> sizes{snapshot.vm_state_size(), snapshot.disk_size(header)};
  snapshot.extra.resize(std::max(snapshot.extra.size(), sizeof sizes));
  copy_bytes(bytes_of(sizes), snapshot.extra);
}

}  // namespace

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
  snapshot.l1_entries = header.l1_entries;
  const HostOffset l1 = co_await rewrite.copy_table(header.l1_table(), header.l1_entries);
  snapshot.l1_offset = l1.value();
  table.snapshots.push_back(std::move(snapshot));
  co_await store_snapshots(rewrite, table);
  co_await rewrite.commit();
}

Task<> revert_to_snapshot(File& file, std::string wanted) {
  Rewrite rewrite = co_await Rewrite::begin(file);
  const SnapshotTable table = co_await read_snapshot_table(file, rewrite.header());
  const Snapshot& snapshot = table.snapshots[find_snapshot(table, wanted, file)];
  const uint64_t size = snapshot.disk_size(rewrite.header());
  // The entries past the disk's end are the VM state, which stays with the snapshot.
  co_await rewrite.use_l1_table(snapshot.l1_table(), l1_entries_for(rewrite.header(), size, file));
  co_await pin_snapshot_sizes(rewrite);
  co_await refit_bitmaps(rewrite, size, Refit::kAllHasChanged);
  rewrite.header().size = size;
  co_await rewrite.commit();
}

Task<> delete_snapshot(File& file, std::string wanted) {
  const Header header = co_await read_header(file);
  SnapshotTable table = co_await read_snapshot_table(file, header);
  const size_t index = find_snapshot(table, wanted, file);
  std::optional<Rewrite> rewrite;
  try {
    rewrite = co_await Rewrite::begin(file, header);
  } catch (const Error& error) {
    if (error.code() != Rewrite::kBeyondRepair) throw;
  }
  // If the damage is all in this snapshot, deleting it is the cure.
  if (!rewrite) rewrite = co_await Rewrite::begin(file, header, index);
  table.snapshots.erase(table.snapshots.begin() + static_cast<ptrdiff_t>(index));
  co_await store_snapshots(*rewrite, table);
  co_await rewrite->commit();
}

Task<> pin_snapshot_sizes(Rewrite& rewrite) {
  SnapshotTable table = co_await read_snapshot_table(rewrite.file(), rewrite.header());
  const ByteVector before = encode_snapshot_table(table.snapshots);
  for (Snapshot& snapshot : table.snapshots) record_size(snapshot, rewrite.header());
  if (encode_snapshot_table(table.snapshots) != before) co_await store_snapshots(rewrite, table);
}

}  // namespace diskport::qcow2
