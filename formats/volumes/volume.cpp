#include "formats/volumes/volume.h"

#include <array>

#include "formats/volumes/lvm_group.h"
#include "formats/volumes/partition_table.h"
#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport {
namespace {

// Identifying a volume reads about 1 MiB, so this bounds the time that crafted tables can take.
constexpr size_t kMaxVolumes = 2048;

// A disk that has been made dynamic keeps an entry for each of its old partitions. Any other
// partition of such a disk holds pieces of volumes, and may start as a file system does.
Task<> identify(Volume& volume, Partition::Kind kind = Partition::kOrdinary) {
  if (!volume.range) co_return;
  if (kind == Partition::kSlice) {
    volume.content.type = kBsdSlice;
    co_return;
  }
  try {
    bool is_member = kind == Partition::kOfDynamicDisk;
    if (is_member) is_member = !co_await is_whole_ntfs(*volume.range);
    if (is_member) {
      volume.content.type = kDynamicDiskMember;
      volume.content.usage = "raid";
      co_return;
    }
    volume.content = co_await identify_content(*volume.range);
    if (volume.content.is_ambiguous)
      volume.problem = "it has the signatures of several file systems";
  } catch (const Damage& error) {
    volume.problem = error.what();
  }
}

Task<std::vector<Volume>> partitions_of(const Volume& disk, const PartitionTable& table) {
  std::vector<Volume> volumes;
  for (const Partition& partition : table.partitions) {
    Volume& volume = volumes.emplace_back();
    volume.name = fmt::format("{}/p{}", disk.name, partition.number);
    volume.size = partition.size;
    volume.layout = "partition";
    volume.id = partition.id;
    volume.partition_label = partition.label;
    volume.sector_size = table.sector_size;
    const DiskRange range = disk.range->subrange(partition.offset, partition.size);
    if (range.size != 0) volume.range = range;
    if (range.size != partition.size)
      volume.problem = fmt::format("the disk ends after {} of it", human_size(range.size));
    co_await identify(volume, partition.kind);
  }
  co_return volumes;
}

// Returns whether any partition has a known content, and all of them are within the disk.
Task<bool> is_plausible(const Volume& disk, const PartitionTable& table) {
  const std::vector<Volume> volumes = co_await partitions_of(disk, table);
  co_return std::ranges::all_of(table.partitions,
                                [&](const Partition& partition) {
                                  return fits(partition.offset, partition.size, disk.size);
                                }) &&
      std::ranges::any_of(volumes, [](const Volume& each) {
        return !each.content.type.empty() && each.content.type != kDynamicDiskMember;
      });
}

// Only what the partitions hold can show that an MBR counts in large sectors.
Task<PartitionTable> read_mbr_of_any_sector_size(const Volume& disk) {
  PartitionTable usual = co_await read_mbr(*disk.range, kSectorSize);
  const bool is_usual = co_await is_plausible(disk, usual);
  if (is_usual) co_return usual;
  PartitionTable large = co_await read_mbr(*disk.range, kLargeSectorSize);
  const bool is_large = co_await is_plausible(disk, large);
  if (is_large) co_return large;
  co_return usual;
}

// Some file systems start with a boot sector that may look like an MBR. An ISO has an MBR in order
// to boot, but one that reaches past the ISO and its padding has been changed or written since.
Task<bool> overrules_mbr(const Volume& disk) {
  constexpr std::array<std::string_view, 4> kTypes{"vfat", "exfat", "ntfs", "BitLocker"};
  if (disk.content.type != "iso9660") co_return std::ranges::count(kTypes, disk.content.type) != 0;
  const uint64_t size = co_await size_of_iso9660(*disk.range);
  const PartitionTable table = co_await read_mbr(*disk.range, kSectorSize);
  co_return std::ranges::all_of(table.partitions, [&](const Partition& partition) {
    return fits(partition.offset, partition.size, size + kMiB);
  });
}

Task<std::optional<PartitionTable>> read_table(const Volume& disk) {
  MasterBootRecord mbr;
  try {
    mbr = co_await read_master_boot_record(*disk.range);
  } catch (const Damage&) {  // NOLINT(bugprone-empty-catch): a GPT does not need the first sector
  }
  if (mbr.kind == MasterBootRecord::kPartitions) {
    const bool is_overruled = co_await overrules_mbr(disk);
    if (is_overruled) co_return std::nullopt;
    co_return co_await read_mbr_of_any_sector_size(disk);
  }
  // A GPT with no protective MBR may be a leftover from before the disk was formatted as a whole.
  if (mbr.kind == MasterBootRecord::kNone && !disk.content.type.empty()) co_return std::nullopt;
  std::optional<PartitionTable> table = co_await read_gpt(*disk.range, mbr);
  if (table || mbr.kind == MasterBootRecord::kNone) co_return table;
  co_return PartitionTable{.type = "gpt", .problem = "both copies of the GPT are damaged"};
}

Task<DiskLayout> read_layout(const NamedDisk& disk, bool salvage) {
  DiskLayout layout;
  Volume& whole = layout.whole;
  whole.name = volume_name_of_part(disk.part);
  whole.size = disk.range.size;
  whole.layout = "disk";
  whole.range = disk.range;
  co_await identify(whole);
  if (whole.content.is_raid_member() && !salvage) co_return layout;
  const std::optional<PartitionTable> table = co_await read_table(whole);
  if (!table) co_return layout;
  whole.content = {};
  whole.problem = table->problem;
  whole.sector_size = table->sector_size;
  layout.table_type = table->type;
  layout.partitions = co_await partitions_of(whole, *table);
  co_return layout;
}

Task<> add_if_physical_volume(Volume& volume, lvm::GroupFinder& finder) {
  try {
    if (volume.content.is_physical_volume()) co_await finder.add(volume);
  } catch (const Damage& error) {
    volume.problem = error.what();
  }
}

void require_few_volumes(const VolumeTree& tree, const NamedDisk& disk) {
  if (tree.volumes().size() <= kMaxVolumes) return;
  fail(E2BIG, "{}: it has more than {} volumes; use it as a whole", disk.range.disk->name(),
       kMaxVolumes);
}

}  // namespace

std::vector<const Volume*> VolumeTree::volumes() const {
  std::vector<const Volume*> all;
  for (const DiskLayout& disk : disks) {
    if (disk.table_type.empty()) all.push_back(&disk.whole);
    for (const Volume& partition : disk.partitions) all.push_back(&partition);
  }
  for (const VolumeGroup& group : groups) {
    for (const Volume& volume : group.volumes) all.push_back(&volume);
  }
  return all;
}

const Volume* VolumeTree::find(std::string_view name) const {
  for (const DiskLayout& disk : disks) {
    if (disk.whole.name == name) return &disk.whole;
  }
  for (const Volume* volume : volumes()) {
    if (volume->name == name) return volume;
  }
  return nullptr;
}

std::string volume_name_of_part(std::string_view part) {
  return part.empty() ? "disk" : file_name_for(part);
}

Task<VolumeTree> find_volumes(std::span<const NamedDisk> disks, bool salvage) {
  VolumeTree tree;
  for (const NamedDisk& disk : disks) {
    DiskLayout layout = co_await read_layout(disk, salvage);
    tree.disks.push_back(std::move(layout));
    require_few_volumes(tree, disk);
  }
  lvm::GroupFinder finder;
  std::vector<std::string> disk_names;
  for (DiskLayout& disk : tree.disks) {
    disk_names.push_back(disk.whole.name);
    co_await add_if_physical_volume(disk.whole, finder);
    for (Volume& partition : disk.partitions) co_await add_if_physical_volume(partition, finder);
  }
  tree.groups = finder.finish(std::move(disk_names));
  for (VolumeGroup& group : tree.groups) {
    require_few_volumes(tree, disks.front());
    for (Volume& volume : group.volumes) co_await identify(volume);
  }
  co_return tree;
}

}  // namespace diskport
