#include "io/local/new_directory.h"

#include <sys/stat.h>
#include <unistd.h>

#include "io/base/error.h"
#include "io/local/new_file.h"

namespace diskport {

NewDirectory::NewDirectory(std::filesystem::path path) : path_(std::move(path)) {
  std::error_code ignored;
  if (std::filesystem::is_directory(path_, ignored)) return;
  if (mkdir(path_.c_str(), 0777) != 0)
    fail_system(errno, "{}: cannot create this directory", path_.native());
  cleanup_.emplace([this] { rmdir(path_.c_str()); });
  sync_directory(path_ / "..");
}

NewDirectory::~NewDirectory() {
  if (cleanup_) rmdir(path_.c_str());
}

}  // namespace diskport
