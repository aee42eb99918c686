#pragma once

#include <filesystem>

#include <optional>
#include "io/base/interruption.h"
#include "io/file/location.h"
#include "io/local/host_file.h"

namespace diskport {

// Renames a file unless `to` exists, in the safest way that the file system has. Returns 0, or -1
// with errno set.
int rename_without_replacing(const char* from, const char* to);

// A file that is written under a temporary name, and appears at its path only when it is complete.
// It is deleted unless it has been published. Any call may block.
class NewFile {
 public:
  // Fails if something is at `path`, unless `overwrite` is set and it is a file that is not in use.
  NewFile(const std::filesystem::path& path, bool overwrite, Locking locking = Locking::kOn);
  NewFile(const NewFile&) = delete;
  NewFile& operator=(const NewFile&) = delete;
  ~NewFile();

  File& file() { return *file_; }
  // Moves the file to its path, and syncs the directory.
  // REQUIRES: the file has been synced. Otherwise a crash could leave an incomplete file there.
  void publish();

 private:
  std::filesystem::path path_;
  std::filesystem::path temporary_;
  std::optional<InterruptCleanup> cleanup_;
  std::shared_ptr<File> replaced_;  // The old file is kept open to hold its lock.
  std::unique_ptr<HostFile> file_;
};

}  // namespace diskport
