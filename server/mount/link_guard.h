#pragma once

#include <atomic>
#include <filesystem>
#include <set>
#include <string>

struct fuse;

namespace diskport {

// A read-only FUSE file system that shows the files of libguestfs, but with symbolic links that
// stay inside the guest's volume. libguestfs passes them on as they are, so the kernel would follow
// them to the host's files, and only root could mount with nosymfollow. The calls block.
class LinkGuard {
 public:
  // Mounts on `directory`. `volumes` are the mount points below `inner`, as in "/VG/LV".
  LinkGuard(std::filesystem::path inner, std::set<std::string> volumes,
            const std::filesystem::path& directory, const std::string& options);
  LinkGuard(const LinkGuard&) = delete;
  LinkGuard& operator=(const LinkGuard&) = delete;
  ~LinkGuard();

  // Answers requests until the file system is unmounted, or the flag is set.
  void serve(const std::atomic<bool>& is_stopping);

 private:
  friend struct GuardedOperations;

  const std::filesystem::path inner_;
  const std::set<std::string> volumes_;
  fuse* fuse_ = nullptr;
  int device_ = -1;  // fuse_ owns it.
};

}  // namespace diskport
