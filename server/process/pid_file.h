#pragma once

#include <filesystem>

#include "io/base/heritage.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A file that holds this process's ID from publish() until the object is destroyed. Scripts wait
// for it to appear, so it never appears earlier or half written.
class PidFile {
 public:
  // Fails if a running process owns the file, or if it could not be created. Removes a stale one.
  explicit PidFile(const std::filesystem::path& path);
  explicit PidFile(Heirloom heirloom) : path_(heirloom.text), fd_(std::move(heirloom.fd)) {}
  PidFile(const PidFile&) = delete;
  PidFile& operator=(const PidFile&) = delete;
  ~PidFile();

  void publish();
  Heirloom heirloom() const { return Heirloom::of(fd_.get(), path_); }

 private:
  void lock() const;
  void write_id() const;

  const std::filesystem::path path_;
  UniqueFd fd_;  // This holds a lock, which shows that the owner is alive.
};

}  // namespace diskport
