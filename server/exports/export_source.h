#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "formats/image/image_volumes.h"
#include "io/file/range_location.h"
#include "server/exports/access.h"
#include "server/exports/export.h"
#include "server/exports/image_pool.h"

namespace diskport {

// One path that the user has asked to serve.
struct ExportConfig {
  // The place in a configuration file that names a path, in the form "FILE:LINE: KEY".
  struct Origin {
    std::string path;
    std::string place;
  };
  // The settings whose defaults are different for a directory.
  struct DirectoryDefaults {
    std::string name;
    bool writable = false;
  };

  // Applies `if_directory`, if it is set.
  void settle_as_directory() {
    if (!if_directory) return;
    name = if_directory->name;
    open.file.writable = if_directory->writable;
  }
  bool may_be_unnamed_directory() const { return if_directory && if_directory->name.empty(); }

  // The source's name, with which the names of all its exports start. It may be empty.
  std::string name;
  StorageName path;
  SubRange file_range;  // The part of the file that holds the image.
  OpenOptions open;
  ExportOptions exported;
  // If there is a target, that is served, and `path` is copied into it meanwhile.
  struct Restore {
    std::filesystem::path target;
    std::string part;   // For a target that is no directory, this may choose a disk.
    uint64_t rate = 0;  // The most bytes to copy in a second, or 0 for no limit.
  } restore;
  // If this is made, the volume is the source's only export.
  VolumeChoice volume;
  // The exports are all volumes and disks, and not the parts. Their names are those of the
  // VolumeTree, percent-encoded so that any client can write them.
  bool exports_volumes = false;
  Access access;

  // The rest is set only for a source from a configuration file. The server can run without such a
  // source, if it cannot be opened.
  std::vector<Origin> origins;  // The first is that of `path`.
  // This is set unless the path is known to be a file. The fields above then assume a file if the
  // path could not be found.
  std::optional<DirectoryDefaults> if_directory;
};

struct TooManyToList : ErrorWithCode<E2BIG> {
  using ErrorWithCode::ErrorWithCode;
};

// The exports that come from one path. Export names are relative to the source's name: "" stands
// for "NAME", and "PART" for "NAME/PART". Access rules are left to the Catalog. Thread-safe.
class ExportSource {
 public:
  ExportSource(ExportConfig config, LocationPtr location, ImagePool& images)
      : config_(std::move(config)), images_(images), location_(std::move(location)) {}
  virtual ~ExportSource() = default;

  const ExportConfig& config() const { return config_; }
  LocationPtr location() const {
    const std::lock_guard lock(mutex_);
    return location_;
  }
  // Lets go of the file if the image has been moved out of it.
  virtual Task<> follow_move(FileId file);

  // A size is kUnknownExportSize if only opening the file would tell. A directory with more than
  // `max_files` entries throws TooManyToList.
  virtual Task<std::vector<ExportInfo>> list(size_t max_files) = 0;
  // describe() and open() return nothing if there is no such export.
  virtual Task<std::optional<ExportInfo>> describe(std::string name);
  virtual Task<std::optional<Export>> open(std::string name) = 0;
  // Whether a client may keep an export that open() does not give any more, because its file has
  // been deleted, or does not give for the moment.
  virtual Task<bool> still_serves(const Export& /*held*/, bool /*is_certainly_gone*/) {
    co_return false;
  }
  // Whether an image of the source has clients or a written overlay.
  virtual Task<bool> is_in_use() const;
  // Whether the source is a directory that holds, at any depth, the file with this canonical name.
  virtual bool contains(const std::string& /*file*/) const { return false; }

 protected:
  ImagePool& images() const { return images_; }
  ImagePool::OpenRequest request_for(const Location& location) const {
    return {location, config_.open, config_.name};
  }
  // Describes the export that this source's configuration makes of a disk.
  ExportInfo info_of(std::string name, uint64_t disk_size, bool disk_is_writable) const;
  // Returns nothing if the image has no such part. The export's `disk` shares the lease.
  std::optional<Export> export_of(const ImagePool::Lease& image, const std::string& part) const;
  // REQUIRES: the range is of that image, and lives as long as it does.
  Export export_of(const ImagePool::Lease& image, std::string name, const DiskRange& range) const;

 private:
  const ExportConfig config_;
  ImagePool& images_;
  mutable std::mutex mutex_;  // Guards location_.
  LocationPtr location_;
};

// The mode in which make_file_source() opens the image. Either way, clients later ask the pool for
// it in the configured mode.
enum class FirstOpen : uint8_t { kAsConfigured, kReadOnly };

// Makes the source for one image. The image is opened now, so that errors show at once, and is
// pinned for as long as the source exists. A lease on it is appended to `leases`; while the caller
// holds that, no other source can have the image closed in order to open the file in another mode.
Task<std::unique_ptr<ExportSource>> make_file_source(ExportConfig config, LocationPtr location,
                                                     FirstOpen first, ImagePool& images,
                                                     std::vector<ImagePool::Lease>& leases);

// Does the same for the targets of a restore, which it creates if they are missing and it may.
Task<std::unique_ptr<ExportSource>> make_restore_source(ExportConfig config, bool may_create,
                                                        ImagePool& images,
                                                        std::vector<ImagePool::Lease>& leases);

// Makes the source for the images in a directory and its subdirectories. Each image is opened when
// a client first needs it. May block.
std::unique_ptr<ExportSource> make_directory_source(ExportConfig config, LocationPtr location,
                                                    ImagePool& images);

// Returns "NAME/PART", without the slash if either is empty.
std::string join_names(std::string_view name, std::string_view part);

}  // namespace diskport
