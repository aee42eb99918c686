#pragma once

#include <chrono>
#include "formats/driver/keyring.h"
#include "formats/volumes/volume.h"
#include "server/mount/mount_point.h"

namespace diskport {

class Server;

struct MountOptions {
  bool is_isolated = false;
  // The mount is for this program alone, which follows no link itself, and may have several guests.
  bool is_temporary = false;
  std::chrono::seconds vm_timeout{600};  // This limits each step of an isolated mount.
};

// What has become of one volume.
struct MountOutcome {
  // Adds the UUID and the label of `content`.
  void tag_content();

  std::string name;  // As in the VolumeTree.
  uint64_t size = 0;
  VolumeContent content{};
  bool may_hold_files = false;
  // What an fstab may know it by, as in "UUID=...". "LVM=" goes before the ID of a logical volume.
  std::vector<std::string> tags{};
  bool is_mounted = false;
  std::string driver_directory{};  // Where its driver has mounted it, which may be inside the VM.
  std::string note{};              // Why it is not mounted, or what else the user should know.
};

// One image or backup, which the server exports with its volumes under a temporary overlay.
struct Guest {
  std::string export_of(const Volume& volume) const;

  std::string source;  // The name of the file, for messages.
  std::string name;    // That of the export source.
  // Its volumes are mounted under their names in this directory, which is relative to
  // Mounter::top().
  std::filesystem::path directory;
  const VolumeTree* tree = nullptr;
  std::vector<MountOutcome> outcomes{};  // There is one for each volume that holds no others.
};

// A btrfs is mounted at its top level. A temporary mount also has its default subvolume, in this
// directory beside the guest's volumes.
inline constexpr std::string_view kDefaultSubvolumes = ".default";

// One way to mount the file systems of guests. It is used on the server's main event loop.
class Mounter {
 public:
  virtual ~Mounter() = default;

  // The directory that has the mounts.
  virtual std::filesystem::path top() const = 0;
  // Whether `next` can be mounted together with `guests`, of which there is at least one.
  virtual Task<bool> has_room(const std::vector<Guest>& guests, const Guest& next) = 0;
  // Fills in the outcomes. A volume that cannot be mounted does not stop the others.
  virtual Task<> mount_all(std::vector<Guest>& guests, Server& server) = 0;
  // Returns when all file systems have been unmounted, or after interrupt() and
  // MountPoint::detach().
  virtual Task<> until_unmounted(Server& server) = 0;
  // Makes mount_all() end soon.
  virtual void interrupt() = 0;
};

// The host's kernel mounts each file system, from an NBD device of its own.
// REQUIRES: this is the main thread, and no other has been started.
std::unique_ptr<Mounter> make_kernel_mounter(MountPoint& point, MountOptions options);

// libguestfs mounts them inside a small VM, and shows them through FUSE.
std::unique_ptr<Mounter> make_isolated_mounter(MountPoint& point, MountOptions options,
                                               PassphraseOptions passphrases);
// Fails if something that the isolated way needs is missing, and says what.
void require_isolated_mounter();

// The rest is for both ways.

// Returns why this content cannot be mounted as it is, or "" for a file system.
std::string lack_of_file_system(const VolumeContent& content);

// Returns the outcome for a volume that is not mounted, with the reason if the tree shows one.
// Returns nothing for a volume that only holds other volumes.
std::optional<MountOutcome> first_outcome_for(const Volume& volume);

// One mount of a file system.
struct MountOrder {
  std::filesystem::path directory;  // It is relative to Mounter::top().
  std::string options;
};
std::vector<MountOrder> mount_orders_for(const Guest& guest, const MountOutcome& volume,
                                         const MountOptions& options);

// Runs ntfsrecover on a volume with these flags, and returns what failure_of_program() would.
using NtfsRecovery = std::function<std::optional<std::string>(const std::string& flags)>;
// Returns a note for the user, or "" if nothing is left in the log.
std::string replay_ntfs_log(const NtfsRecovery& recover);

}  // namespace diskport
