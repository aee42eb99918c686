#include "formats/image/image_volumes.h"

#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport {
namespace {

std::string name_of_choice(const OpenedImage& image, const VolumeChoice& choice) {
  if (!choice.name.empty()) return choice.name;
  const bool is_main = choice.part.empty() && image.main_part;
  return fmt::format(
      "{}/p{}", volume_name_of_part(is_main ? image.parts[*image.main_part].name : choice.part),
      choice.partition);
}

// Returns the remedy for a choice that names no volume.
std::string offer_volumes(const VolumeTree& tree) {
  std::string names;
  for (const Volume* volume : tree.volumes()) {
    if (volume->range && volume->layout != "disk")
      names += (names.empty() ? "" : ", ") + shell_word(volume->name);
  }
  for (const DiskLayout& disk : tree.disks) {
    if (!names.empty() && disk.table_type.empty()) names += ", " + shell_word(disk.whole.name);
  }
  if (!names.empty()) return "its volumes are " + names;
  return fmt::format("it has no partitions at all, so use a whole disk, or {}", Remedy::kOffset);
}

}  // namespace

void require_disks(const OpenedImage& image, const std::string& path) {
  if (std::ranges::none_of(image.parts, &PartDisk::is_disk))
    fail(ENOENT, "{}: it holds no disk, and so no volumes; give the guest's disk image", path);
}

Task<const VolumeTree*> volumes_of(const OpenedImage& image) {
  const auto guard = co_await image.volumes->mutex.lock();
  if (!image.volumes->tree) {
    std::vector<NamedDisk> disks;
    for (const PartDisk& part : image.parts) {
      if (part.is_disk) disks.push_back({part.name, DiskRange::whole(part.disk)});
    }
    image.volumes->tree = co_await find_volumes(disks, image.salvages);
  }
  co_return &*image.volumes->tree;
}

Task<const Volume*> choose_volume(const OpenedImage& image, const VolumeChoice& choice,
                                  const std::string& path) {
  require_disks(image, path);
  const VolumeTree* tree = co_await volumes_of(image);
  const std::string name = name_of_choice(image, choice);
  const Volume* volume = tree->find(name);
  const Volume* disk = tree->find(name.substr(0, name.find('/')));
  if (volume == nullptr && disk != nullptr && disk->content.is_raid_member()) {
    fail(ENOTSUP,
         "{}: {} is a member of a RAID array, and may have only some of its stripes; try {}, or {} "
         "if the array is a mirror",
         path, disk->name, Remedy::kIsolatedMount, Remedy::kSalvage);
  }
  if (volume == nullptr)
    fail(ENOENT, "{}: it has no volume {}; {}", path, name, offer_volumes(*tree));
  if (!volume->range) {
    fail(ENOTSUP, "{}: {}: {}; try {}", path, name, volume->problem, Remedy::kIsolatedMount);
  }
  if (volume->range->size < volume->size && !image.salvages) {
    fail_as<DamagedArchive>("{}: {}: {}; use a complete copy, or {} to get that much", path, name,
                            volume->problem, Remedy::kSalvage);
  }
  co_return volume;
}

}  // namespace diskport
