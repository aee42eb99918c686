#pragma once

#include <deque>
#include <set>
#include "io/file/progress.h"
#include "server/mount/guestfish.h"
#include "server/mount/mounter.h"

namespace diskport {

// The small VM of libguestfs, while it mounts the file systems of guests. The calls block.
//
// One guest gives it whole disks, so that the VM's own LVM, RAID and encryption can put the volumes
// together. Those would mix up two backups of one guest, so several give it only their file
// systems.
class Appliance {
 public:
  Appliance(Guestfish& guestfish, Keyring& keyring, const MountOptions& options,
            std::vector<Guest>& guests);
  Appliance(const Appliance&) = delete;
  Appliance& operator=(const Appliance&) = delete;
  ~Appliance() { guestfish_.while_waiting(nullptr); }

  // The server listens on `socket`.
  void launch(const std::filesystem::path& socket);
  // Fills in the guests' outcomes.
  void mount_all();

 private:
  struct Device {
    Guest* guest;
    std::string path;  // In the VM.
    std::string name;  // Of the volume.
    bool is_unlocked = false;
  };

  // Returns the drive's path in the VM.
  std::string add_drive(const std::filesystem::path& socket, const Guest& guest,
                        const Volume& volume);
  void add_disks(const std::filesystem::path& socket, Guest& guest);
  void add_device(Guest& guest, const std::string& path, const std::string& name);
  void add_stacked_devices(Guest& guest);
  void add_dynamic_volumes(Guest& guest);
  std::string ask(const Guestfish::Command& command);
  void identify(const Device& device, MountOutcome& outcome);
  void use(const Device& device);
  void unlock(const Device& device);
  void mount(const Device& device, MountOutcome& outcome);
  void show_progress();

  Guestfish& guestfish_;
  Keyring& keyring_;
  const MountOptions& options_;
  std::vector<Guest>& guests_;
  unsigned drive_count_ = 0;
  unsigned unlocked_count_ = 0;
  std::set<std::string> seen_;         // The paths of all devices so far.
  std::deque<Device> waiting_;         // Those that have not been used yet.
  std::set<std::string> directories_;  // Those that hold mount points.
  uint64_t total_size_ = 0;
  uint64_t used_size_ = 0;
  std::optional<Progress> progress_;
};

}  // namespace diskport
