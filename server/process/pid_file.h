#pragma once

#include <filesystem>

#include "io/base/unique_fd.h"

namespace diskport {

// A file that holds this process's ID from publish() until the object is destroyed. Scripts wait
// for it to appear, so it never appears earlier or half written.
class PidFile {
 public:
  // Fails if a running process owns the file, or if it could not be created. Removes a stale one.
  explicit PidFile(const std::filesystem::path& path);
  PidFile(const PidFile&) = delete;
  PidFile& operator=(const PidFile&) = delete;
  ~PidFile();

  void publish();

 private:
  void lock() const;
  void write_id() const;

  const std::filesystem::path path_;
  UniqueFd fd_;  // This holds a lock, which shows that the owner is alive.
};

}  // namespace diskport
