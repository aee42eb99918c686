#include "formats/vhdx/metadata.h"

#include <map>

#include "formats/driver/metadata_reading.h"
#include "io/base/byte_reader.h"

namespace diskport::vhdx {
namespace {

constexpr std::string_view kBatRegion = "2dc27766-f623-4200-9d64-115e9bfd4a08";
constexpr std::string_view kMetadataRegion = "8b7ca206-4790-4b9a-b8fe-575f050f886e";

constexpr std::string_view kFileParameters = "caa16737-fa36-4d43-b3b6-33f0aa44e76b";
constexpr std::string_view kDiskSize = "2fa54224-cd1b-4876-b211-5dbed83bf4b8";
constexpr std::string_view kDiskId = "beca12ab-b2e6-4523-93ef-c309e000c746";
constexpr std::string_view kLogicalSectorSize = "8141bf1d-a96f-4709-ba47-f233a8faab5f";
constexpr std::string_view kPhysicalSectorSize = "cda348c7-445d-4471-9cc9-e9885251c556";
constexpr std::string_view kParentLocator = "a8d35f2d-b30b-454d-abf7-d3d84834ab0c";
constexpr std::string_view kGeometry = "da02d7bc-3d3a-423c-ac88-2a36ab21479b";
constexpr std::array kKnownItems{kFileParameters,     kDiskSize,      kDiskId,  kLogicalSectorSize,
                                 kPhysicalSectorSize, kParentLocator, kGeometry};

constexpr uint64_t kTableSize = 64 * kKiB;
constexpr uint64_t kMaxItemSize = kMiB;
constexpr uint64_t kMaxBlockSize = 256 * kMiB;

struct RegionEntry {
  Guid guid;
  Le64 offset;
  Le32 length;
  Le32 is_required;
};

struct ItemEntry {
  static constexpr uint32_t kIsUsers = 1;
  static constexpr uint32_t kIsRequired = 4;

  Guid guid;
  Le32 offset;
  Le32 length;
  Le32 flags;
  Le32 reserved;
};

struct FileParameters {
  static constexpr uint32_t kKeepsBlocksAllocated = 1;
  static constexpr uint32_t kHasParent = 2;

  Le32 block_size;
  Le32 flags;
};

struct LocatorEntry {
  Le32 key_offset;
  Le32 value_offset;
  Le16 key_length;
  Le16 value_length;
};

using Items = std::map<std::string_view, ByteVector>;

[[noreturn]] void refuse_unknown(const File& file, std::string_view kind, const Guid& guid) {
  fail(ENOTSUP, "{}: it requires the unknown {} {}; convert it with Convert-VHD", file.name(), kind,
       guid.text());
}

Task<> read_region_table(File& file, Metadata& metadata) {
  ByteVector table = co_await read_metadata(file, 3 * kTableSize, kTableSize, "region table");
  if (!is_sealed(table, "regi"))
    table = co_await read_metadata(file, 4 * kTableSize, kTableSize, "region table");
  if (!is_sealed(table, "regi"))
    fail_as_damaged(file, "both of its region tables fail their checksums");
  ByteReader reader(table);
  const uint64_t count = reader.take<std::array<Le32, 4>>()[2];
  for (const RegionEntry& entry : array_in<RegionEntry>(reader.take(count * sizeof(RegionEntry)))) {
    const HostRange range{HostOffset(entry.offset), entry.length};
    if (entry.guid.text() == kBatRegion) {
      metadata.bat = range;
    } else if (entry.guid.text() == kMetadataRegion) {
      metadata.region = range;
    } else if ((entry.is_required & 1) != 0) {
      refuse_unknown(file, "region", entry.guid);
    }
  }
  for (const HostRange& range : {metadata.bat, metadata.region}) {
    const uint64_t offset = range.offset.value();
    if (offset == 0 || offset > kMaxReadOnlySize || !is_aligned(offset, kAlignment))
      fail_as_damaged(file, "its region table lacks or misplaces the BAT or the metadata");
  }
}

Task<Items> read_items(File& file, HostRange region) {
  const ByteVector table =
      co_await read_metadata(file, region.offset.value(), kTableSize, "metadata");
  ByteReader reader(table);
  if (reader.take_text(8) != "metadata") fail_as_damaged(file, "its metadata table is missing");
  const uint64_t count = reader.take<std::array<Le16, 12>>()[1];
  Items items;
  for (const ItemEntry& entry : array_in<ItemEntry>(reader.take(count * sizeof(ItemEntry)))) {
    const auto* known = std::ranges::find(kKnownItems, entry.guid.text());
    if (known == kKnownItems.end() || (entry.flags & ItemEntry::kIsUsers) != 0) {
      if ((entry.flags & ItemEntry::kIsRequired) != 0)
        refuse_unknown(file, "metadata item", entry.guid);
      continue;
    }
    if (items.contains(*known) || entry.length > kMaxItemSize ||
        !fits(entry.offset, entry.length, region.length))
      fail_as_damaged(file, "a metadata item is repeated or misplaced");
    ByteVector item = co_await read_metadata(file, region.offset.value() + entry.offset,
                                             entry.length, "metadata");
    items[*known] = std::move(item);
  }
  co_return items;
}

template <Packed T>
T item_as(const File& file, Items& items, std::string_view guid) {
  ByteReader reader(items[guid]);
  const auto value = reader.take<T>();
  if (!reader.ok()) fail_as_damaged(file, fmt::format("it lacks the metadata item {}", guid));
  return value;
}

ParentLink parse_parent_locator(const File& file, ConstBytes locator) {
  constexpr uint64_t kMaxEntries = 64;
  const auto text_at = [&](uint64_t offset, uint64_t length) {
    if (!fits(offset, length, locator.size()))
      fail_as_damaged(file, "its parent locator is corrupt");
    return decode_utf16(file, as_text(locator.subspan(offset, length)), "UTF-16LE",
                        "parent locator");
  };
  ByteReader reader(locator);
  reader.take(sizeof(Guid) + sizeof(Le16));
  const uint64_t count = std::min<uint64_t>(reader.take<Le16>(), kMaxEntries);
  std::map<std::string, std::string> values;
  for (const LocatorEntry& entry :
       array_in<LocatorEntry>(reader.take(count * sizeof(LocatorEntry))))
    values[text_at(entry.key_offset, entry.key_length)] =
        text_at(entry.value_offset, entry.value_length);

  ParentLink link;
  for (const char* key : {"relative_path", "absolute_win32_path", "volume_path"}) {
    if (!values[key].empty()) link.paths.push_back(values[key]);
  }
  for (const char* key : {"parent_linkage", "parent_linkage2"}) {
    std::string id = lower_case(values[key]);
    std::erase_if(id, [](char letter) { return letter == '{' || letter == '}'; });
    if (!id.empty() && id != Guid().text()) link.ids.push_back(id);
  }
  if (link.ids.empty()) fail_as_damaged(file, "it has a parent, but does not record its ID");
  return link;
}

}  // namespace

Task<Metadata> read_regions(File& file) {
  Metadata metadata;
  co_await read_region_table(file, metadata);
  Items items = co_await read_items(file, metadata.region);
  const auto parameters = item_as<FileParameters>(file, items, kFileParameters);
  metadata.block_size = parameters.block_size;
  metadata.is_fixed = (parameters.flags & FileParameters::kKeepsBlocksAllocated) != 0;
  metadata.disk_size = item_as<Le64>(file, items, kDiskSize);
  metadata.sector_size = item_as<Le32>(file, items, kLogicalSectorSize);
  if ((parameters.flags & FileParameters::kHasParent) != 0)
    metadata.parent = parse_parent_locator(file, items[kParentLocator]);

  if (!std::has_single_bit(metadata.block_size) || metadata.block_size < kAlignment ||
      metadata.block_size > kMaxBlockSize)
    fail_as_damaged(file, "its block size is not a power of two from 1 MiB to 256 MiB");
  if (metadata.sector_size != kSectorSize && metadata.sector_size != 4 * kKiB)
    fail_as_damaged(file, "its sector size is neither 512 nor 4096 bytes");
  if (metadata.disk_size == 0) co_return metadata;
  const GuestOffset last(metadata.disk_size - 1);
  if (metadata.disk_size > kMaxReadOnlySize ||
      (metadata.parent ? metadata.bitmap_entry(last) : metadata.block_entry(last)) + sizeof(Le64) >
          metadata.bat.end())
    fail_as_damaged(file, "its block allocation table does not cover the disk");
  co_return metadata;
}

}  // namespace diskport::vhdx
