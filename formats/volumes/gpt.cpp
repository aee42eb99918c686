#include <array>

#include "formats/driver/guid.h"
#include "formats/volumes/partition_table.h"
#include "io/base/byte_reader.h"
#include "io/base/charset.h"
#include "io/base/compression.h"
#include "io/base/error.h"

namespace diskport {
namespace {

constexpr std::array kSectorSizes{kSectorSize, kLargeSectorSize};
// The usual array has 16 KiB.
constexpr uint64_t kMaxEntryArraySize = kMiB;

// The types of the partitions that hold the volumes and the database of a Windows dynamic disk.
constexpr std::array<std::string_view, 2> kDynamicDiskTypes{"af9b60a0-1431-4f62-bc68-3311714a69ad",
                                                            "5808c8aa-7e8f-42e0-85d2-e1e90434cfb3"};

struct GptHeader {
  std::array<uint8_t, 8> signature;
  Le32 revision;
  Le32 header_size;
  Le32 header_crc;
  Le32 reserved;
  Le64 own_sector;
  Le64 other_sector;  // of the backup header, or in that of the primary one
  Le64 first_usable_sector;
  Le64 last_usable_sector;
  Guid disk_guid;
  Le64 entries_sector;
  Le32 entry_count;
  Le32 entry_size;
  Le32 entries_crc;
};
static_assert(sizeof(GptHeader) == 92);

struct GptEntry {
  Guid type;  // all zeros in an unused entry
  Guid guid;
  Le64 first_sector;
  Le64 last_sector;
  Le64 attributes;
  std::array<uint8_t, 72> name;
};
static_assert(sizeof(GptEntry) == 128);

// Reads the copies of a GPT, on the assumption that the disk has a given sector size.
class GptReader {
 public:
  GptReader(const DiskRange& disk, uint64_t sector_size) : disk_(disk), unit_(sector_size) {}

  // Returns nothing unless the header in this sector and its entries are valid.
  Task<std::optional<PartitionTable>> read_copy(uint64_t sector) const {
    const std::optional<GptHeader> header = co_await read_header(sector);
    if (!header) co_return std::nullopt;
    const uint64_t size = uint64_t{header->entry_count} * header->entry_size;
    if (header->entry_size < sizeof(GptEntry) || size > kMaxEntryArraySize) co_return std::nullopt;
    const ByteVector entries = co_await read_sectors(header->entries_sector, size);
    if (entries.size() != size || crc32_of(entries) != header->entries_crc) co_return std::nullopt;
    co_return table_of(*header, entries);
  }

  // The backup header is in the last sector, unless the disk has been enlarged since it was
  // written. The primary header or the protective MBR may then still say where it is.
  Task<std::optional<PartitionTable>> read_backup(const MasterBootRecord& mbr) const {
    const std::optional<GptHeader> primary = co_await read_header(1);
    const std::array<uint64_t, 3> places{primary.value_or(GptHeader{}).other_sector,
                                         (disk_.size / unit_) - 1, mbr.last_protected_sector};
    for (const uint64_t sector : places) {
      std::optional<PartitionTable> table = co_await read_copy(sector);
      if (table) co_return table;
    }
    co_return std::nullopt;
  }

 private:
  // Returns no bytes if they are not on the disk or are lost, since there is another copy.
  Task<ByteVector> read_sectors(uint64_t sector, uint64_t size) const {
    if (sector >= disk_.size / unit_) co_return ByteVector();
    try {
      co_return co_await disk_.read(sector * unit_, size);
    } catch (const Damage&) {
      co_return ByteVector();
    }
  }

  Task<std::optional<GptHeader>> read_header(uint64_t sector) const {
    ByteVector bytes = co_await read_sectors(sector, unit_);
    const auto header = ByteReader(bytes).take<GptHeader>();
    if (as_text(header.signature) != "EFI PART" || header.own_sector != sector ||
        header.header_size < sizeof header || header.header_size > unit_)
      co_return std::nullopt;
    bytes.resize(header.header_size);
    zero_bytes(Bytes(bytes).subspan(offsetof(GptHeader, header_crc), sizeof header.header_crc));
    if (crc32_of(bytes) != header.header_crc) co_return std::nullopt;
    co_return header;
  }

  PartitionTable table_of(const GptHeader& header, ConstBytes entries) const {
    PartitionTable table{.type = "gpt", .sector_size = unit_};
    ByteReader reader(entries);
    for (unsigned number = 1; number <= std::min(header.entry_count.value(), kMaxPartitionNumber);
         ++number) {
      const auto entry = ByteReader(reader.take(header.entry_size)).take<GptEntry>();
      if (entry.type.is_nil()) continue;
      if (entry.first_sector > entry.last_sector || entry.last_sector >= INT64_MAX / unit_) {
        table.problem = fmt::format("the entry of partition {} is invalid", number);
        continue;
      }
      // A name that is no text cannot be in an fstab either.
      const std::string label = to_utf8(as_text(entry.name), "UTF-16LE").value_or("");
      table.partitions.push_back({.number = number,
                                  .offset = entry.first_sector * unit_,
                                  .size = (entry.last_sector - entry.first_sector + 1) * unit_,
                                  .id = entry.guid.text(),
                                  .label = std::string(up_to_nul(label))});
      if (std::ranges::count(kDynamicDiskTypes, entry.type.text()) != 0)
        table.partitions.back().kind = Partition::kOfDynamicDisk;
    }
    return table;
  }

  const DiskRange& disk_;
  const uint64_t unit_;
};

}  // namespace

Task<std::optional<PartitionTable>> read_gpt(const DiskRange& disk, const MasterBootRecord& mbr) {
  // Both primary headers come first, because a backup may be left over from an older table.
  for (const uint64_t sector_size : kSectorSizes) {
    const GptReader reader(disk, sector_size);
    std::optional<PartitionTable> table = co_await reader.read_copy(1);
    if (table) co_return table;
  }
  for (const uint64_t sector_size : kSectorSizes) {
    const GptReader reader(disk, sector_size);
    std::optional<PartitionTable> table = co_await reader.read_backup(mbr);
    if (!table) continue;
    table->problem = "the primary GPT is damaged, so its backup is used";
    co_return table;
  }
  co_return std::nullopt;
}

}  // namespace diskport
