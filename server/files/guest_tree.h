#pragma once

#include <sys/stat.h>
#include <map>
#include <variant>
#include "server/mount/mounter.h"

namespace diskport {

// A file of a mounted guest, of any type.
struct GuestFile {
  bool is_directory() const { return S_ISDIR(status.st_mode); }
  bool is_regular() const { return S_ISREG(status.st_mode); }
  bool is_link() const { return S_ISLNK(status.st_mode); }
  // Whether its file system is one of Microsoft's, which ignore case and have no owners or modes.
  bool is_on_windows_volume() const;

  std::string path;  // As the guest sees it. It is absolute, and has no link, "." or ".." in it.
  struct stat status{};
  const MountOutcome* volume = nullptr;
  std::shared_ptr<const UniqueFd> handle;  // It has been opened with O_PATH.
};

// The guest has no file at a path. This is never thrown for a file that merely cannot be reached.
struct NoSuchFile : ErrorWithCode<ENOENT> {
  using ErrorWithCode::ErrorWithCode;
};

// A guest's files under the paths that it knows them by. The host is asked for one name at a time,
// and never follows a link or goes to a parent, so no path or link leads to its own files. Errors
// name the guest's path. The calls block.
class GuestTree {
 public:
  static constexpr size_t kMaxMounts = 1024;

  enum class LastLink : uint8_t { kFollow, kKeep };

  // `volume` is mounted at `mount_point` on the host, and must outlive this and its files.
  GuestTree(const MountOutcome& volume, const std::filesystem::path& mount_point);

  // Returns a tree whose root is a directory of this one, without the mounts.
  GuestTree below(const std::string& path) const;
  // These put a file of any tree at `path`, or make that fail with ENODEV and a reason. They throw
  // NoSuchFile if the path's parent is missing.
  void mount(const std::string& path, GuestFile file) {
    mounts_[place_for(path)] = std::move(file);
  }
  void bar(const std::string& path, const Message& reason) { mounts_[place_for(path)] = reason; }
  // Has what is mounted below one directory show below another too.
  void repeat_mounts(const std::string& from, const std::string& to);

  const GuestFile& root() const { return root_; }
  // A relative path starts at the root.
  GuestFile find(const std::string& path, LastLink last_link = LastLink::kFollow) const;
  // Returns the names in a directory, sorted.
  std::vector<std::string> names_in(const GuestFile& directory) const;
  // Returns the entry itself, even if it is a link. A name from names_in() may be given as it is.
  GuestFile entry_of(const GuestFile& directory, const std::string& name) const;

  // Fails with ENOTSUP for what only looks like a link, because its driver cannot read it.
  static std::string target_of(const GuestFile& link);
  // REQUIRES: it is a regular file or a directory.
  static UniqueFd open(const GuestFile& file);

 private:
  explicit GuestTree(GuestFile root) : root_(std::move(root)) { root_.path = "/"; }

  GuestFile entry_in_any_case(const GuestFile& directory, const std::string& name) const;
  std::string place_for(const std::string& path) const;

  GuestFile root_;
  std::map<std::string, std::variant<GuestFile, Message>> mounts_;
};

}  // namespace diskport
