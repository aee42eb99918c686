#include <sys/stat.h>

#include <deque>
#include <set>
#include <thread>

#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/daemon/server.h"
#include "server/mount/guestfish.h"
#include "server/mount/link_guard.h"
#include "server/mount/mounter.h"

namespace diskport {
namespace {

// The VM gets whole disks, so that its own LVM, RAID and encryption can put the volumes together.
// The calls block.
class Appliance {
 public:
  Appliance(Guestfish& guestfish, const VolumeTree& tree, Keyring& keyring)
      : guestfish_(guestfish), tree_(tree), keyring_(keyring) {
    for (const Volume* volume : tree.volumes()) {
      if (std::optional<MountOutcome> outcome = first_outcome_for(*volume))
        outcomes_.push_back(std::move(*outcome));
    }
  }

  void launch(const std::filesystem::path& socket) {
    std::vector<const DiskLayout*> disks;
    for (const DiskLayout& disk : tree_.disks) {
      if (disk.whole.size < disk.whole.sector_size) continue;
      disks.push_back(&disk);
      guestfish_.run({"add", percent_encoded(disk.whole.name), "format:raw", "protocol:nbd",
                      "server:unix:" + socket.native(),
                      fmt::format("blocksize:{}", disk.whole.sector_size)});
    }
    try {
      guestfish_.run({"launch"});
    } catch (const Guestfish::Refusal& refusal) {
      fail(EIO,
           "libguestfs cannot start its VM: {}; it needs a kernel in /boot that this user can "
           "read, and `libguestfs-test-tool` shows more",
           refusal.what());
    }
    const std::vector<std::string> devices = guestfish_.run({"list-devices"});
    for (size_t index = 0; index < std::min(devices.size(), disks.size()); ++index) {
      if (disks[index]->table_type.empty()) add_device(devices[index], disks[index]->whole.name);
      for (const Volume& partition : disks[index]->partitions)
        add_device(devices[index] + partition.name.substr(partition.name.rfind('p') + 1),
                   partition.name);
    }
    add_stacked_devices();
    const auto is_dynamic = [](const MountOutcome& each) {
      return each.content.type == kDynamicDiskMember;
    };
    if (std::ranges::any_of(outcomes_, is_dynamic)) add_dynamic_volumes();
  }

  std::vector<MountOutcome> mount_all() {
    // Unlocking a device adds more.
    for (; !waiting_.empty(); waiting_.pop_front()) {
      const Device& device = waiting_.front();
      try {
        use(device);
      } catch (const Error& error) {
        if (error.code() == EPIPE) throw;
        Message message = error.message();
        if (message.file == device.name) message.file.clear();
        outcome_of(device.name).note = message.text();
      }
    }
    for (MountOutcome& outcome : outcomes_) {
      if (!outcome.is_mounted && outcome.note.empty()) outcome.note = "libguestfs does not find it";
    }
    return std::move(outcomes_);
  }

 private:
  struct Device {
    std::string path;  // In the VM.
    std::string name;  // Of the volume.
    bool is_unlocked = false;
  };

  void add_device(const std::string& path, const std::string& name) {
    if (seen_.insert(path).second) waiting_.push_back({path, name});
  }

  // A RAID array or a logical volume is named by its path, as in "md0" or "VG/LV".
  void add_stacked_devices() {
    for (const char* command : {"list-md-devices", "lvs"}) {
      for (const std::string& path : guestfish_.run({command})) {
        if (!path.starts_with("/dev/")) continue;
        std::string name;
        for (const std::string_view component :
             split(std::string_view(path).substr(std::strlen("/dev/")), "/"))
          name = join_names(name, file_name_for(component));
        add_device(path, name);
      }
    }
  }

  // Such a volume is named for its group and itself, as in "ldm_vol_HOST-Dg0_Volume1".
  void add_dynamic_volumes() {
    try {
      guestfish_.run({"ldmtool-create-all"});
    } catch (const Guestfish::Refusal& refusal) {
      log::warning("{}", refusal.what());
    }
    for (const std::string& path : guestfish_.run({"list-ldm-volumes"}))
      add_device(path, file_name_for(path.substr(path.rfind('/') + 1)));
  }

  MountOutcome& outcome_of(const std::string& name) {
    const auto found = std::ranges::find(outcomes_, name, &MountOutcome::name);
    return found != outcomes_.end() ? *found : outcomes_.emplace_back(MountOutcome{.name = name});
  }

  std::string ask(const Guestfish::Command& command) {
    const std::vector<std::string> lines = guestfish_.run(command);
    return lines.empty() ? "" : lines.front();
  }

  // Each question is slow in an emulated VM, so this is only for what the tree does not know.
  void identify(const Device& device, MountOutcome& outcome) {
    outcome.content = {};
    for (const std::string& line : guestfish_.run({"blkid", device.path})) {
      for (const auto& [key, field] :
           {std::pair("TYPE: ", &VolumeContent::type), std::pair("USAGE: ", &VolumeContent::usage),
            std::pair("LABEL: ", &VolumeContent::label),
            std::pair("VERSION: ", &VolumeContent::version)}) {
        if (line.starts_with(key)) outcome.content.*field = line.substr(std::strlen(key));
      }
    }
    if (outcome.size == 0)
      outcome.size = parse_number(ask({"blockdev-getsize64", device.path}), 0, UINT64_MAX);
    outcome.note = lack_of_file_system(outcome.content);
  }

  void use(const Device& device) {
    const Volume* known = device.is_unlocked ? nullptr : tree_.find(device.name);
    if (known != nullptr && !first_outcome_for(*known)) return;
    MountOutcome& outcome = outcome_of(device.name);
    if (known == nullptr || !known->range) identify(device, outcome);
    if (outcome.content.usage == "crypto" && !device.is_unlocked) unlock(device);
    if (outcome.content.is_file_system()) mount(device, outcome);
  }

  void unlock(const Device& device) {
    // If the command did not exist, guestfish would take the passphrase for its next command.
    guestfish_.run({"help", "cryptsetup-open"});
    const std::string mapping = fmt::format("unlocked{}", ++unlocked_count_);
    keyring_.unlock(device.name, [&](ConstBytes passphrase) {
      if (as_text(passphrase).find_first_of(std::string_view("\n\0", 2)) != std::string_view::npos)
        return false;
      try {
        guestfish_.run({"cryptsetup-open", device.path, mapping}, passphrase);
        return true;
      } catch (const Guestfish::Refusal& refusal) {
        if (std::strstr(refusal.what(), "No key available") == nullptr) throw;
        return false;
      }
    });
    waiting_.push_back(
        {.path = "/dev/mapper/" + mapping, .name = device.name, .is_unlocked = true});
    guestfish_.run({"lvm-scan", "true"});
    add_stacked_devices();
  }

  void mount(const Device& device, MountOutcome& outcome) {
    const std::filesystem::path path = "/" + outcome.name;
    const std::string& type = outcome.content.type;
    if (directories_.insert(path.parent_path()).second)
      guestfish_.run({"mkmountpoint", path.parent_path()});
    guestfish_.run({"mkmountpoint", path});
    try {
      guestfish_.run(
          {"mount-vfs", read_only_mount_options(outcome.content), type, device.path, path});
    } catch (const Guestfish::Refusal&) {
      guestfish_.run({"rmmountpoint", path});
      throw;
    }
    outcome.is_mounted = true;
  }

  Guestfish& guestfish_;
  const VolumeTree& tree_;
  Keyring& keyring_;
  std::set<std::string> seen_;  // The paths of all devices so far.
  std::deque<Device> waiting_;  // Those that have not been used yet.
  unsigned unlocked_count_ = 0;
  std::set<std::string> directories_{"/"};  // Those that hold mount points.
  std::vector<MountOutcome> outcomes_;
};

class IsolatedMounter final : public Mounter {
 public:
  IsolatedMounter(MountPoint& point, PassphraseOptions passphrases)
      : point_(point), keyring_(std::move(passphrases)) {}

  Task<std::vector<MountOutcome>> mount_all(const VolumeTree& tree, Server& server) override {
    const std::filesystem::path scratch = point_.scratch_directory();
    if (mkdir(scratch.c_str(), 0700) != 0)
      fail_system(errno, "{}: cannot create it", scratch.native());
    const ListenAddress address{.path = scratch / "nbd.sock", .host = {}};
    for (auto& listener : Listener::open(address)) server.listen(std::move(listener));
    guestfish_.emplace(scratch);
    if (is_interrupted_) guestfish_->terminate();
    Runtime& runtime = Scheduler::current().runtime();
    co_return co_await run_blocking([&] {
      const Scheduler for_prompts(runtime);
      Appliance appliance(*guestfish_, tree, keyring_);
      appliance.launch(address.path);

      std::vector<MountOutcome> outcomes = appliance.mount_all();
      if (std::ranges::any_of(outcomes, &MountOutcome::is_mounted)) show_through_fuse(outcomes);
      return outcomes;
    });
  }

  Task<> until_unmounted(Server& /*server*/) override {
    return run_blocking([this] {
      std::atomic<bool> has_guestfish_ended = false;
      const std::jthread watcher([&] {
        guestfish_->wait();
        has_guestfish_ended = true;
      });
      link_guard_->serve(has_guestfish_ended);
      link_guard_.reset();
      guestfish_->terminate();
    });
  }

  void interrupt() override {
    is_interrupted_ = true;
    if (guestfish_) guestfish_->terminate();
  }

 private:
  void show_through_fuse(const std::vector<MountOutcome>& outcomes) {
    const std::filesystem::path inner = point_.inner_directory();
    if (mkdir(inner.c_str(), 0700) != 0) fail_system(errno, "{}: cannot create it", inner.native());
    const std::string options = fmt::format("ro,nosuid,nodev,noexec,fsname={}", kMountSource);
    // The guest's owners would keep anyone but root out of most directories.
    const std::string as_user =
        geteuid() == 0 ? ""
                       : fmt::format(",default_permissions,uid={},gid={}", geteuid(), getegid());
    try {
      guestfish_->run({"mount-local", inner, "readonly:true", "options:" + options + as_user});
    } catch (const Guestfish::Refusal& refusal) {
      fail(EIO, "{}: FUSE cannot mount on it: {}", inner.native(), refusal.what());
    }
    guestfish_->start_last({"mount-local-run"});
    std::set<std::string> volumes;
    for (const MountOutcome& outcome : outcomes) {
      if (outcome.is_mounted) volumes.insert("/" + outcome.name);
    }
    link_guard_.emplace(inner, std::move(volumes), point_.directory(), options);
  }

  MountPoint& point_;
  Keyring keyring_;
  std::optional<Guestfish> guestfish_;
  std::optional<LinkGuard> link_guard_;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Mounter> make_isolated_mounter(MountPoint& point, PassphraseOptions passphrases) {
  return std::make_unique<IsolatedMounter>(point, std::move(passphrases));
}

void require_isolated_mounter() {
  if (!find_program("guestfish"))
    fail(ENOENT, "mounting inside a VM needs libguestfs; install the package guestfish");
  if (access("/dev/fuse", R_OK | W_OK) != 0) {
    fail(errno,
         "mounting inside a VM needs /dev/fuse ({}); load the module fuse, and give a container "
         "the device",
         errno_text(errno));
  }
  if (geteuid() != 0 && !find_program("fusermount"))
    fail(ENOENT, "mounting without root needs fusermount; install the package fuse3");
}

}  // namespace diskport
