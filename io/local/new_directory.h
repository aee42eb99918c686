#pragma once

#include <filesystem>
#include <optional>

#include "io/base/interruption.h"

namespace diskport {

// Makes sure that a directory exists. If it had to be created, it is removed again when this object
// is destroyed or the process is interrupted, unless something has been put into it. May block.
class NewDirectory {
 public:
  explicit NewDirectory(std::filesystem::path path);
  NewDirectory(const NewDirectory&) = delete;
  NewDirectory& operator=(const NewDirectory&) = delete;
  ~NewDirectory();

 private:
  const std::filesystem::path path_;
  std::optional<InterruptCleanup> cleanup_;  // Set if the directory is new.
};

}  // namespace diskport
