#pragma once

#include <filesystem>

#include "io/base/unique_fd.h"

namespace diskport {

// A file that holds this process's ID for as long as the object lives.
class PidFile {
 public:
  // Fails if a running process owns the file.
  explicit PidFile(const std::filesystem::path& path);
  PidFile(const PidFile&) = delete;
  PidFile& operator=(const PidFile&) = delete;
  ~PidFile();

 private:
  std::filesystem::path path_;
  UniqueFd fd_;
};

}  // namespace diskport
