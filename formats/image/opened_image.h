#pragma once

#include "formats/block/disk.h"
#include "formats/image/chain.h"
#include "formats/volumes/volume.h"

namespace diskport {

struct PartDisk {
  std::string name;  // empty for a plain image
  std::shared_ptr<Disk> disk;
  bool is_disk = true;             // See PartInfo.
  const Driver* format = nullptr;  // Null for a container's member that is not a disk.
  std::string snapshot_id{};
};

class ServedView;
struct TopFile;

// What volumes_of() has found.
struct FoundVolumes {
  AsyncMutex mutex;  // Guards `tree` until it is set, after which it does not change.
  std::optional<VolumeTree> tree;
};

// An opened image or archive, as the disks that it offers.
struct OpenedImage {
  // This stays the same when an edit makes a new OpenedImage of the same disks. It is only
  // compared.
  const void* identity() const { return top ? static_cast<const void*>(top.get()) : this; }

  const Driver* driver = nullptr;  // The driver of the top file.
  std::vector<PartDisk> parts;
  std::optional<size_t> main_part;
  std::vector<FileId> files;           // Every file that the disks read from.
  std::vector<LocationPtr> locations;  // The same, but only with OpenOptions::verifies.
  bool is_secret = false;              // Some of its data is stored encrypted.
  bool salvages = false;
  Bitmaps bitmaps;          // The main part's dirty bitmaps.
  Bitmaps enabled_bitmaps;  // See OpenedParts.
  // With those, a fingerprint of what can change unseen by them, such as the backing files. It is 0
  // if the data itself can.
  uint64_t beyond_bitmaps = 0;
  ImageExtras extras;
  uint64_t remote_version = 0;  // That of a file which the storage may replace at any time, or 0.
  // This is set if the file is open for writing, so that nobody else changes it.
  std::shared_ptr<TopFile> top;
  bool is_broken = false;  // It could not be opened again after an edit, and takes no requests.
  std::shared_ptr<ServedView> served;  // This is set if the only part is a view in a server.
  std::string damage;                  // What indexing found wrong, or empty.
  bool may_have_wrong_bytes = false;   // A checksum failed, and the bad bytes cannot be located.
  std::shared_ptr<FoundVolumes> volumes = std::make_shared<FoundVolumes>();
};

// Returns the names and the sizes of the parts.
ImageInfo parts_of(const OpenedImage& image);

// Returns the index of the named part of an OpenedImage or an ImageInfo. "" names the main part.
template <typename Parts>
std::optional<size_t> find_part(const Parts& image, std::string_view name) {
  if (name.empty()) return image.main_part;
  for (size_t index = 0; index < image.parts.size(); ++index) {
    if (image.parts[index].name == name) return index;
  }
  return std::nullopt;
}

// Returns the names of the parts. With `with_main_alias`, a main part that has a name is also
// listed first as "".
template <typename Parts>
std::vector<std::string> part_names(const Parts& image, bool with_main_alias) {
  std::vector<std::string> names;
  if (with_main_alias && image.main_part && !image.parts[*image.main_part].name.empty()) {
    names.emplace_back();
  }
  for (const auto& part : image.parts) names.push_back(part.name);
  return names;
}

// Reports that an image has no such part, or no main part if `part` is empty, and offers `names`.
[[noreturn]] void fail_for_missing_part(const std::string& path, const std::string& part,
                                        const std::vector<std::string>& names);

// Opens an image with its backing chain, or a view of it if it is served. May block, and takes long
// if an index has to be built. The caller must close each disk before dropping it.
Task<OpenedImage> open_image(const Location& location, const OpenOptions& options);

// Does the same for files that have been probed, unless the first is a container.
Task<OpenedImage> open_chain(const std::vector<ProbedFile>& probed_files,
                             const OpenOptions& options, Keyring& keyring);
// Puts the layers in a chain, under a temporary overlay if the options ask for one. That overlay is
// encrypted if the layers' data `is_secret`, and `part` tells it from the image's other overlays.
Task<BackingChain> make_chain(std::vector<std::shared_ptr<Layer>> layers,
                              const OpenOptions& options, bool is_secret, std::string part);

// Returns the files that it is read from, in the order of the chain.
std::vector<FileId> files_of(const TopFile& top);

// Logs how much of a damaged image can still be read. Does nothing for a sound one.
Task<> warn_of_damage(const OpenedImage& image, const std::string& name, bool salvage);

// Returns how many of a disk's bytes are lost to damage.
// REQUIRES: nobody is writing to the disk.
Task<uint64_t> count_lost_bytes(const Disk& disk);

}  // namespace diskport
