#include "formats/qcow2/snapshot_table.h"

#include <algorithm>

#include "io/base/byte_reader.h"
#include "io/base/error.h"

namespace diskport::qcow2 {
namespace {

constexpr uint32_t kMaxExtraSize = 1024;

// Indexes of the 64-bit fields in a snapshot's extra data.
constexpr size_t kVmStateSizeField = 0;
constexpr size_t kDiskSizeField = 1;

[[noreturn]] void reject_snapshots(const File& file, std::string_view cause) {
  fail(EINVAL,
       "{}: invalid snapshot table: {}; repair it with `qemu-img check -r all`, and if that fails, "
       "{}",
       file.name(), cause, Remedy::kCopyOut);
}

std::optional<uint64_t> extra_field(const Snapshot& snapshot, size_t index) {
  const auto fields = array_in<Be64>(snapshot.extra);
  if (index >= fields.size()) return std::nullopt;
  return fields[index];
}

}  // namespace

uint64_t Snapshot::vm_state_size() const {
  return extra_field(*this, kVmStateSizeField).value_or(short_vm_state_size);
}

uint64_t Snapshot::disk_size(const Header& header) const {
  return align_down(extra_field(*this, kDiskSizeField).value_or(header.size), kSectorSize);
}

Task<SnapshotTable> read_snapshot_table(File& file, const Header& header) {
  SnapshotTable table;
  table.place.offset = HostOffset(header.snapshot_table_offset);
  if (header.snapshot_count > kMaxSnapshots)
    reject_snapshots(file, "it has more than 65,536 snapshots");
  const auto extend_by = [&](uint64_t bytes) {
    table.place.length += bytes;
    if (table.place.length > kMaxSnapshotTableBytes)
      reject_snapshots(file, "it is larger than 64 MiB");
    if (!header.is_valid_table(table.place, file.size())) {
      reject_snapshots(file, "it is misaligned or reaches past the file's end");
    }
  };
  ByteVector rest;
  for (uint32_t index = 0; index < header.snapshot_count; ++index) {
    Snapshot snapshot;
    const HostOffset start = table.place.end().aligned_up(kRecordAlignment);
    extend_by(start - table.place.end() + sizeof(SnapshotFields));
    co_await file.read(start, writable_bytes_of<SnapshotFields>(snapshot));
    if (snapshot.extra_size > kMaxExtraSize)
      reject_snapshots(file, "extra data is longer than 1,024 bytes");
    rest.resize(size_t{snapshot.extra_size} + snapshot.id_size + snapshot.name_size);
    extend_by(rest.size());
    co_await file.read(start + sizeof(SnapshotFields), rest);

    ByteReader reader(rest);
    append(snapshot.extra, reader.take(snapshot.extra_size));
    snapshot.id = reader.take_text(snapshot.id_size);
    snapshot.name = reader.take_text(snapshot.name_size);
    table.snapshots.push_back(std::move(snapshot));
  }
  co_return table;
}

ByteVector encode_snapshot_table(std::vector<Snapshot> snapshots) {
  ByteVector bytes;
  for (Snapshot& snapshot : snapshots) {
    snapshot.extra_size = static_cast<uint32_t>(snapshot.extra.size());
    snapshot.id_size = static_cast<uint16_t>(snapshot.id.size());
    snapshot.name_size = static_cast<uint16_t>(snapshot.name.size());
    append(bytes, bytes_of<SnapshotFields>(snapshot));
    append(bytes, snapshot.extra);
    append(bytes, as_bytes(snapshot.id + snapshot.name));
    bytes.resize(align_up(bytes.size(), kRecordAlignment));
  }
  return bytes;
}

size_t find_snapshot(const SnapshotTable& table, const std::string& wanted, const File& file) {
  const auto& snapshots = table.snapshots;
  const auto find_by = [&](std::string Snapshot::* field, std::string_view prefix) {
    const auto found = std::ranges::find(snapshots, wanted, field);
    if (found != snapshots.end() || !wanted.starts_with(prefix)) return found;
    return std::ranges::find(snapshots, wanted.substr(prefix.size()), field);
  };
  auto found = find_by(&Snapshot::name, "snapshot.name=");
  if (found == snapshots.end()) found = find_by(&Snapshot::id, "snapshot.id=");
  if (found == snapshots.end()) {
    fail(ENOENT, "{}: it has no snapshot \"{}\"; {} to see those that it has", file.name(), wanted,
         Remedy::kListSnapshots);
  }
  return static_cast<size_t>(found - snapshots.begin());
}

}  // namespace diskport::qcow2
