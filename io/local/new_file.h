#pragma once

#include <filesystem>
#include <optional>

#include "io/base/interruption.h"
#include "io/base/unique_fd.h"
#include "io/file/location.h"

namespace diskport {

class LocalLocation;

// Renames a file unless `to` exists, in the safest way that the file system has. Returns 0, or -1
// with errno set.
int rename_without_replacing(const char* from, const char* to);

// Opens a file or a device whose content is about to be replaced. If it is in use, the error offers
// none of the remedies that are for reading it.
std::shared_ptr<File> open_to_overwrite(const Location& location, FileOptions options);

// Makes the entries of a directory durable.
void sync_directory(const std::filesystem::path& path);

// A file that appears at its path only when it is complete, and is deleted unless it has been
// published. Until then it has no name (O_TMPFILE), so not even a crash leaves it behind. On a file
// system without that feature, it has a temporary name. Any call may block.
class NewFile {
 public:
  // Fails if something is at `path`, unless `overwrite` is set and it is a file that is not in use.
  // `options.locking` is for that file. O_DIRECT is used only if the file system has it.
  // A file that is replaced passes on its owner, and unless the new one `is_private`, its mode.
  NewFile(const std::filesystem::path& path, bool overwrite, const FileOptions& options,
          bool is_private);
  // Makes a file with the owner and the permissions of `model`, to replace whatever is at `path`. A
  // link there is replaced and not followed.
  NewFile(const std::filesystem::path& path, const FileOptions& options,
          const std::filesystem::path& model);
  NewFile(const NewFile&) = delete;
  NewFile& operator=(const NewFile&) = delete;
  ~NewFile();

  // Deletes the temporary files that killed processes have left in a directory.
  // REQUIRES: nobody is making a new file there.
  static void remove_leftovers(const std::filesystem::path& directory);

  const std::shared_ptr<File>& file() const { return file_; }
  // Moves the file to its path, and syncs the directory.
  // REQUIRES: the file has been synced. Otherwise a crash could leave an incomplete file there.
  void publish();

 private:
  void create(const std::filesystem::path& path, const FileOptions& options,
              const LocalLocation* model);
  void give_temporary_name();

  std::filesystem::path path_;
  std::filesystem::path temporary_;
  const bool is_synced_;
  const bool is_private_ = false;
  bool replaces_ = false;
  std::optional<InterruptCleanup> cleanup_;
  std::shared_ptr<File> replaced_;  // The old file is kept open to hold its lock.
  UniqueFd nameless_;               // Set if the file has no name at all yet.
  std::shared_ptr<File> file_;
};

}  // namespace diskport
