#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

inline constexpr uint32_t kMaxSnapshots = 65536;
inline constexpr uint64_t kMaxSnapshotTableBytes = 64 * kMiB;

// The fixed part of an entry of the snapshot table. The extra data, the ID and the name follow it.
struct SnapshotFields {
  Be64 l1_offset{};
  Be32 l1_entries{};
  Be16 id_size{};
  Be16 name_size{};
  Be32 date_seconds{};
  Be32 date_nanoseconds{};
  Be64 guest_nanoseconds{};
  Be32 short_vm_state_size{};
  Be32 extra_size{};
};
static_assert(sizeof(SnapshotFields) == 40);

struct Snapshot : SnapshotFields {
  HostRange l1_table() const { return {HostOffset(l1_offset), l1_entries * sizeof(Be64)}; }
  uint64_t vm_state_size() const;
  // Returns the size of the snapshot's disk. An old snapshot records none, and has that of the
  // image.
  uint64_t disk_size(const Header& header) const;
  // Returns whether a deletion was interrupted. When the storage is full, a snapshot is first
  // emptied and only then removed from the table.
  bool is_half_deleted(const Header& header) const {
    return l1_entries == 0 && l1_offset != 0 && disk_size(header) != 0;
  }

  ByteVector extra;  // known and unknown fields alike
  std::string id;
  std::string name;
};

struct SnapshotTable {
  HostRange place;
  std::vector<Snapshot> snapshots;
};

Task<SnapshotTable> read_snapshot_table(File& file, const Header& header);

ByteVector encode_snapshot_table(std::vector<Snapshot> snapshots);

// Returns the index of the first snapshot with this name, or else with this ID. Fails if there is
// none. The prefixes "snapshot.name=" and "snapshot.id=" are accepted, as by qemu-nbd.
size_t find_snapshot(const SnapshotTable& table, const std::string& wanted, const File& file);

}  // namespace diskport::qcow2
