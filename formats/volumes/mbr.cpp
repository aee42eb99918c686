#include <array>
#include <set>

#include "formats/volumes/partition_table.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"

namespace diskport {
namespace {

constexpr unsigned kFirstLogicalNumber = 5;

struct MbrEntry {
  enum Type : uint8_t { kDynamicDisk = 0x42, kFreeBsd = 0xa5, kOpenBsd = 0xa6, kNetBsd = 0xa9 };

  bool is_used() const { return sectors != 0; }
  bool is_extended() const { return is_used() && (type == 0x05 || type == 0x0f || type == 0x85); }
  bool is_bsd() const { return type == kFreeBsd || type == kOpenBsd || type == kNetBsd; }
  bool is_protective() const { return type == 0xee; }
  bool has_valid_status() const { return status == 0 || status == 0x80; }

  uint8_t status;
  std::array<uint8_t, 3> first_chs;
  uint8_t type;
  std::array<uint8_t, 3> last_chs;
  Le32 first_sector;
  Le32 sectors;
};

// The MBR itself, or one of the records that chain the logical partitions.
struct BootRecord {
  bool has_signature() const { return signature == 0xaa55; }

  std::array<uint8_t, 440> boot_code;
  Le32 disk_id;
  Le16 reserved;
  std::array<MbrEntry, 4> entries;
  Le16 signature;
};
static_assert(sizeof(BootRecord) == kSectorSize);

Task<BootRecord> read_boot_record(const DiskRange& disk, uint64_t offset) {
  const ByteVector bytes = co_await disk.read(offset, sizeof(BootRecord));
  co_return ByteReader(bytes).take<BootRecord>();
}

// Logical partitions and those in slices are numbered in the order in which they are found.
void add_numbered(PartitionTable& table, uint64_t first_sector, uint64_t sectors) {
  const unsigned last = table.partitions.empty() ? 0 : table.partitions.back().number;
  if (last == kMaxPartitionNumber) return;
  table.partitions.push_back({std::max(last + 1, kFirstLogicalNumber),
                              first_sector * table.sector_size, sectors * table.sector_size});
}

// A logical partition counts from its own record, but the link to the next record counts from the
// start of the extended partition.
Task<> add_logical_partitions(const DiskRange& disk, MbrEntry extended, PartitionTable& table) {
  std::set<uint64_t> visited;
  uint64_t start = 0;
  uint64_t span = extended.sectors;
  while (visited.size() < kMaxPartitionNumber && visited.insert(start).second) {
    const uint64_t sector = extended.first_sector + start;
    const BootRecord record = co_await read_boot_record(disk, sector * table.sector_size);
    // An extended partition that has never had a logical one may have no record at all.
    if (!record.has_signature() && start == 0) co_return;
    if (!record.has_signature()) break;
    for (size_t index = 0; index < record.entries.size(); ++index) {
      const MbrEntry& entry = record.entries[index];
      // Some systems leave garbage in the last two entries.
      const bool is_credible =
          index < 2 || (fits(entry.first_sector, entry.sectors, span) &&
                        fits(start + entry.first_sector, entry.sectors, extended.sectors));
      if (entry.is_used() && !entry.is_extended() && is_credible)
        add_numbered(table, sector + entry.first_sector, entry.sectors);
    }
    const auto* link = std::ranges::find_if(record.entries, &MbrEntry::is_extended);
    if (link == record.entries.end()) co_return;
    start = link->first_sector;
    span = link->sectors;
  }
  table.problem = "the chain of logical partitions is broken, so some may be missing";
}

// The second sector of a slice.
struct DiskLabel {
  static constexpr uint32_t kMagic = 0x82564557;
  struct Entry {
    Le32 sectors;
    Le32 first_sector;
    Le32 fragment_size;
    uint8_t type;
    std::array<uint8_t, 3> geometry;
  };

  Le32 magic;
  std::array<uint8_t, 134> drive;
  Le16 count;
  std::array<Le32, 2> boot_sizes;
  std::array<Entry, 16> entries;
};

// Returns whether the slice has partitions other than one that fills it.
Task<bool> add_bsd_partitions(const DiskRange& disk, MbrEntry slice, PartitionTable& table) {
  const ByteVector bytes =
      co_await disk.read((slice.first_sector + uint64_t{1}) * table.sector_size, sizeof(DiskLabel));
  const auto label = ByteReader(bytes).take<DiskLabel>();
  if (label.magic != DiskLabel::kMagic) co_return false;
  // Newer versions of FreeBSD count from the slice, as its partition "c" shows.
  const bool is_relative = slice.type == MbrEntry::kFreeBsd && label.entries[2].first_sector == 0;
  const size_t before = table.partitions.size();
  for (size_t index = 0; index < std::min<size_t>(label.count, label.entries.size()); ++index) {
    const DiskLabel::Entry& entry = label.entries[index];
    const uint64_t first =
        entry.first_sector + uint64_t{is_relative ? slice.first_sector.value() : 0};
    if (entry.type != 0 && first >= slice.first_sector && entry.sectors != slice.sectors &&
        fits(first - slice.first_sector, entry.sectors, slice.sectors))
      add_numbered(table, first, entry.sectors);
  }
  co_return table.partitions.size() != before;
}

Task<> add_inner_partitions(const DiskRange& disk, const BootRecord& record,
                            PartitionTable& table) {
  const size_t primaries = table.partitions.size();
  for (const MbrEntry& entry : record.entries) {
    if (entry.is_extended()) co_await add_logical_partitions(disk, entry, table);
  }
  for (size_t index = 0; index < primaries; ++index) {
    const MbrEntry& entry = record.entries[table.partitions[index].number - 1];
    if (!entry.is_bsd()) continue;
    const bool is_slice = co_await add_bsd_partitions(disk, entry, table);
    if (is_slice) table.partitions[index].kind = Partition::kSlice;
  }
}

}  // namespace

Task<MasterBootRecord> read_master_boot_record(const DiskRange& disk) {
  const BootRecord record = co_await read_boot_record(disk, 0);
  MasterBootRecord mbr;
  if (!record.has_signature()) co_return mbr;
  for (const MbrEntry& entry : record.entries) {
    if (!entry.is_protective()) continue;
    co_return MasterBootRecord{MasterBootRecord::kProtective, entry.sectors};
  }
  // The boot sector of a file system has the same signature, but code in place of the entries.
  if (std::ranges::all_of(record.entries, &MbrEntry::has_valid_status) &&
      std::ranges::any_of(record.entries, &MbrEntry::is_used))
    mbr.kind = MasterBootRecord::kPartitions;
  co_return mbr;
}

Task<PartitionTable> read_mbr(const DiskRange& disk, uint64_t sector_size) {
  const BootRecord record = co_await read_boot_record(disk, 0);
  PartitionTable table{.type = "dos", .sector_size = sector_size};
  unsigned number = 0;
  for (const MbrEntry& entry : record.entries) {
    ++number;
    if (!entry.is_used() || entry.is_extended()) continue;
    table.partitions.push_back(
        {number, entry.first_sector * sector_size, entry.sectors * sector_size});
    if (entry.type == MbrEntry::kDynamicDisk)
      table.partitions.back().kind = Partition::kOfDynamicDisk;
  }
  try {
    co_await add_inner_partitions(disk, record, table);
  } catch (const Damage& error) {
    table.problem = fmt::format("logical partitions may be missing: {}", error.what());
  }
  for (Partition& partition : table.partitions)
    partition.id = fmt::format("{:08x}-{:02x}", record.disk_id.value(), partition.number);
  co_return table;
}

}  // namespace diskport
