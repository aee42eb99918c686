#pragma once

#include <chrono>
#include <filesystem>
#include <string>
#include <vector>

#include "io/async/task.h"
#include "io/base/unique_fd.h"
#include "io/file/location.h"
#include "io/local/new_directory.h"

namespace diskport {

// The directory that holds the backups of one image. It is locked for as long as this object
// exists. Any call may block.
//
// Each backup is a qcow2 file that is named after its time, and has the one before as its backing
// file unless it is a full one. They need nothing else to be read. A record beside them says when
// the image's bitmap can be trusted to have all changes since the newest.
class BackupFolder {
 public:
  using Time = std::chrono::sys_time<std::chrono::milliseconds>;

  // Fails if the directory is in use, or has the backups of another image.
  BackupFolder(std::filesystem::path path, const Location& image);

  const std::filesystem::path& path() const { return path_; }
  // Returns the names of the backups, the oldest first.
  std::vector<std::string> backups() const;
  // Returns a time after that of every backup, even if the clock has been set back.
  Time next_time() const;
  static std::string name_for(Time time);

  // The names of all bitmaps that have been made for this directory start with this.
  std::string bitmap_prefix() const;
  // Returns the bitmap that has the changes since a backup was begun.
  std::string bitmap_since(const std::string& backup) const;
  // Returns OpenedImage::beyond_bitmaps as it was at the newest backup. Returns 0 if there is no
  // record of that, or if a backup has been changed since.
  uint64_t beyond_bitmaps() const;
  // Records that value, along with the backups as they are now.
  Task<> write_record(uint64_t beyond_bitmaps);

 private:
  void read_record();
  uint64_t fingerprint() const;

  const std::filesystem::path path_;
  const std::string image_name_;
  const NewDirectory directory_;
  const UniqueFd lock_;
  std::string id_;
  std::string record_;  // The text that is in the file.
  uint64_t recorded_fingerprint_ = 0;
  uint64_t beyond_bitmaps_ = 0;
};

}  // namespace diskport
