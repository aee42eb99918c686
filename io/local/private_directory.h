#pragma once

#include <cstdlib>
#include <filesystem>

#include "io/base/error.h"
#include "io/local/scratch_file.h"

namespace diskport {

// A temporary directory that only its owner can enter. It is removed with all that is in it.
class PrivateDirectory {
 public:
  PrivateDirectory() : path_(scratch_directory("/tmp") / "diskport-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr)
      fail(errno, "{}: cannot create it ({}); {}", path_, errno_text(errno),
           Remedy::kOtherScratchDirectory);
  }
  PrivateDirectory(const PrivateDirectory&) = delete;
  PrivateDirectory& operator=(const PrivateDirectory&) = delete;
  ~PrivateDirectory() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  const std::string& path() const { return path_; }

 private:
  std::string path_;
};

}  // namespace diskport
