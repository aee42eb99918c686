#pragma once

#include "formats/driver/keyring.h"
#include "formats/volumes/volume.h"
#include "server/mount/mount_point.h"

namespace diskport {

class Server;

// What has become of one volume.
struct MountOutcome {
  std::string name;  // As in the VolumeTree. It is also the path below the mount point.
  uint64_t size = 0;
  VolumeContent content{};
  bool is_mounted = false;
  std::string note{};  // Why it is not mounted, or what else the user should know.
};

// One way to mount the file systems of a server whose exports are volumes with a temporary overlay.
// It is used on the server's main event loop.
class Mounter {
 public:
  virtual ~Mounter() = default;

  // Returns an outcome for each volume that could hold files. A volume that cannot be mounted does
  // not stop the others.
  virtual Task<std::vector<MountOutcome>> mount_all(const VolumeTree& tree, Server& server) = 0;
  // Returns when all file systems have been unmounted, or after interrupt() and
  // MountPoint::detach().
  virtual Task<> until_unmounted(Server& server) = 0;
  // Makes mount_all() end soon.
  virtual void interrupt() = 0;
};

// The host's kernel mounts each file system, from an NBD device of its own.
// REQUIRES: this is the main thread, and no other has been started.
std::unique_ptr<Mounter> make_kernel_mounter(MountPoint& point);

// libguestfs mounts them inside a small VM, and shows them through FUSE.
std::unique_ptr<Mounter> make_isolated_mounter(MountPoint& point, PassphraseOptions passphrases);
// Fails if something that the isolated way needs is missing, and says what.
void require_isolated_mounter();

// Returns why this content cannot be mounted as it is, or "" for a file system.
std::string lack_of_file_system(const VolumeContent& content);

// Returns the outcome for a volume that is not mounted, with the reason if the tree shows one.
// Returns nothing for a volume that only holds other volumes.
std::optional<MountOutcome> first_outcome_for(const Volume& volume);

// Returns the options for mounting this file system read-only.
std::string read_only_mount_options(const VolumeContent& content);

}  // namespace diskport
