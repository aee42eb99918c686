#include <array>
#include <set>

#include "formats/volumes/partition_table.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"

namespace diskport {
namespace {

constexpr unsigned kFirstLogicalNumber = 5;

struct MbrEntry {
  bool is_used() const { return sectors != 0; }
  bool is_extended() const { return is_used() && (type == 0x05 || type == 0x0f || type == 0x85); }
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

  std::array<uint8_t, 446> boot_code;
  std::array<MbrEntry, 4> entries;
  Le16 signature;
};
static_assert(sizeof(BootRecord) == kSectorSize);

Task<BootRecord> read_boot_record(const DiskRange& disk, uint64_t offset) {
  const ByteVector bytes = co_await disk.read(offset, sizeof(BootRecord));
  co_return ByteReader(bytes).take<BootRecord>();
}

// A logical partition counts from its own record, but the link to the next record counts from the
// start of the extended partition.
Task<> add_logical_partitions(const DiskRange& disk, uint64_t extended, PartitionTable& table) {
  const uint64_t unit = table.sector_size;
  unsigned number = kFirstLogicalNumber;
  std::set<uint64_t> visited;
  for (uint64_t sector = extended;
       visited.size() < kMaxPartitionNumber && visited.insert(sector).second;) {
    const BootRecord record = co_await read_boot_record(disk, sector * unit);
    // An extended partition that has never had a logical one may have no record at all.
    if (!record.has_signature() && sector == extended) co_return;
    if (!record.has_signature()) break;
    // Some systems leave garbage in the last two entries.
    const auto entries = std::span(record.entries).first<2>();
    for (const MbrEntry& entry : entries) {
      if (!entry.is_used() || entry.is_extended() || number > kMaxPartitionNumber) continue;
      table.partitions.push_back(
          {number++, (sector + entry.first_sector) * unit, entry.sectors * unit});
    }
    const auto link = std::ranges::find_if(entries, &MbrEntry::is_extended);
    if (link == entries.end()) co_return;
    sector = extended + link->first_sector;
  }
  table.problem = "the chain of logical partitions is broken, so some may be missing";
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
  }
  const auto* extended = std::ranges::find_if(record.entries, &MbrEntry::is_extended);
  if (extended == record.entries.end()) co_return table;
  try {
    co_await add_logical_partitions(disk, extended->first_sector, table);
  } catch (const Damage& error) {
    table.problem = fmt::format("logical partitions may be missing: {}", error.what());
  }
  co_return table;
}

}  // namespace diskport
