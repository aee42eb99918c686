#pragma once

#include <sys/stat.h>

#include <filesystem>
#include <memory>

#include "io/base/unique_fd.h"
#include "io/file/file.h"
#include "io/local/image_lock.h"

namespace diskport {

// QEMU's --cache modes.
enum class CacheMode : uint8_t { kWriteback, kWritethrough, kNone, kDirectSync, kUnsafe };

constexpr bool flushes_every_write(CacheMode mode) {
  return mode == CacheMode::kWritethrough || mode == CacheMode::kDirectSync;
}

struct FileOptions {
  bool writable = false;
  bool locked = true;
  CacheMode cache = CacheMode::kWriteback;

  bool operator==(const FileOptions&) const = default;
};

using FileId = std::pair<dev_t, ino_t>;

// A file that has been found but not opened, so that it can be judged first: open() opens this
// very file, whatever has become of the path since. All calls may block.
class FileLocation {
 public:
  // Follows symbolic links.
  explicit FileLocation(std::filesystem::path path);

  const std::filesystem::path& path() const { return path_; }
  // Absolute, with no symbolic links.
  const std::filesystem::path& real_path() const { return real_path_; }
  // As it was found.
  const struct stat& status() const { return status_; }
  struct stat current_status() const;
  bool is_regular() const { return S_ISREG(status_.st_mode); }
  FileId id() const { return {status_.st_dev, status_.st_ino}; }
  // Whether a program that takes image locks has it open for writing.
  bool is_being_written() const;
  // Whether open() would get its lock at once.
  bool is_lockable(bool for_writing) const;

  // Refuses all but regular files and block devices.
  std::shared_ptr<File> open(const FileOptions& options) const;

 private:
  std::string descriptor_path() const;
  UniqueFd reopen(int flags) const;

  std::filesystem::path path_;
  std::shared_ptr<const UniqueFd> handle_;
  std::filesystem::path real_path_;
  struct stat status_{};
};

// Whether `path` lies anywhere below `directory`. Both are real paths.
bool is_below(const std::filesystem::path& path, const std::filesystem::path& directory);

}  // namespace diskport
