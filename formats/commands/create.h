#pragma once

#include "formats/block/disk.h"
#include "formats/image/probe.h"
#include "io/local/new_file.h"

namespace diskport {

struct NewImage {
  std::filesystem::path path;
  std::optional<uint64_t> size;  // If absent, the size of the backing file is used.
  CreateOptions create_options;
  bool overwrite = false;
  std::vector<FileId> sources;  // It will be filled from these files, so it must not replace one.
  std::vector<FileId> backing_files;  // Nor must it replace one of these.
  bool spares_guests = false;         // It must leave some space free. See ReserveKeeper.
  bool is_private = false;            // Only its owner may read it.
};

// Whether all who could read a new file at `path` can read each of these too. May block.
bool are_public_from(const std::filesystem::path& path, const std::vector<LocationPtr>& sources);

// An image that is not at its path yet. It is deleted unless it is published. Any call may block.
class UnpublishedImage {
 public:
  // REQUIRES: `image.size` is set, and so is the keyring of its options, which outlives this
  // object.
  static Task<std::unique_ptr<UnpublishedImage>> create(NewImage image, const Driver& driver,
                                                        FileOptions file_options);

  // Opens the image for writing, without its backing file.
  Task<std::shared_ptr<Disk>> open() const;
  // REQUIRES: if the disk was opened, it has been closed.
  void publish();

 private:
  const Driver* driver_ = nullptr;
  Keyring* keyring_ = nullptr;
  std::optional<NewFile> file_;
  std::shared_ptr<File> filled_;  // What open() writes to.
  std::optional<NewFile> data_file_;
};

// Fails if `path` is one of the files that a new image is filled from.
void require_other_than(const std::vector<FileId>& sources, const std::filesystem::path& path);
void require_other_than(const std::vector<FileId>& sources, const Location& target);

// Creates an image, which appears whole or not at all, and returns its size. May block.
// REQUIRES: `options.format` names a format.
Task<uint64_t> create_image(NewImage image, const OpenOptions& options);

}  // namespace diskport
