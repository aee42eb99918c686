// The directories on which backups are mounted, and their records. These functions may block.
#pragma once

#include <filesystem>
#include <vector>

#include "server/attach/kernel_device.h"
#include "server/process/server_record.h"

namespace diskport {

// The name by which the directory's own mount shows in /proc/mounts.
inline constexpr std::string_view kMountSource = "diskport";

class MountPoint {
 public:
  // Returns the absolute path with no links in it, even if a dead FUSE mount is there.
  static std::filesystem::path canonical(const std::filesystem::path& directory);

  // The server calls this. It creates the directory if necessary, and its record. Fails if the
  // directory is not empty, or has been claimed already.
  static MountPoint claim(const std::filesystem::path& directory, const std::string& source,
                          bool is_isolated);
  // Returns a new name for the directory of a temporary mount, which only this user can reach. It
  // first removes the temporary mounts whose servers have died.
  static std::filesystem::path temporary_directory();
  // Both return only what this user has mounted.
  static std::optional<MountPoint> find(const std::filesystem::path& directory);
  static std::vector<MountPoint> all();

  const std::filesystem::path& directory() const { return directory_; }
  const std::string& source() const { return source_; }
  bool is_isolated() const { return is_isolated_; }
  // Whether the server has finished mounting.
  bool is_ready() const { return is_ready_; }
  const ServerRecord& record() const { return record_; }
  const std::vector<Attachment>& devices() const { return devices_; }
  // A private directory that goes away with the mount. The server may create it.
  std::filesystem::path scratch_directory() const { return record_.path().native() + ".d"; }
  // Where libguestfs mounts, for an isolated mount.
  std::filesystem::path inner_directory() const { return scratch_directory() / "guest"; }

  // The server calls these two.
  void add_device(const Attachment& attachment);
  void mark_ready();

  // Whether this process sees the mount at the directory.
  bool is_mounted() const;
  // Unmounts the guest's file systems. Fails if one is in use.
  void unmount() const;
  // Removes all mounts, even those in use, and disconnects the devices.
  void detach() const;
  // Calls detach(), and then removes everything else that claim() and the server have made.
  void remove() const;

 private:
  explicit MountPoint(ServerRecord record);

  void store() const;

  ServerRecord record_;
  std::filesystem::path directory_;
  std::string source_;  // The canonical name of the image or backup.
  bool is_isolated_ = false;
  bool is_new_directory_ = false;
  bool is_ready_ = false;
  std::vector<Attachment> devices_;
};

}  // namespace diskport
