#include <sys/stat.h>

#include <map>
#include <set>

#include "cli/mount/guestfish.h"
#include "cli/mount/mounter.h"
#include "io/async/offload.h"
#include "io/base/text.h"
#include "server/daemon/server.h"

namespace diskport {
namespace {

// The VM gets whole disks, so that its own LVM, RAID and encryption can put the volumes together.
// The calls block.
class Appliance {
 public:
  Appliance(Guestfish& guestfish, const VolumeTree& tree) : guestfish_(guestfish), tree_(tree) {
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
      names_[devices[index]] = disks[index]->whole.name;
      for (const Volume& partition : disks[index]->partitions)
        names_[devices[index] + partition.name.substr(partition.name.rfind('p') + 1)] =
            partition.name;
    }
    for (const std::string& device : guestfish_.run({"lvs"})) names_[device] = name_of(device);
  }

  void unlock_all(Keyring& keyring) {
    for (const auto& [device, name] : std::map(names_)) {
      const Volume* volume = tree_.find(name);
      if (volume == nullptr || volume->content.usage != "crypto") continue;
      try {
        unlock(device, name, keyring);
      } catch (const Error& error) {
        const std::string_view message = error.what();
        outcome_of(name).note =
            message.substr(message.starts_with(name + ": ") ? name.size() + 2 : 0);
      }
    }
  }

  std::vector<MountOutcome> mount_all() {
    for (const std::string& line : guestfish_.run({"list-filesystems"})) {
      const size_t colon = line.rfind(": ");
      // The lines for btrfs subvolumes start otherwise.
      if (!line.starts_with("/dev/") || colon == std::string::npos) continue;
      const std::string device = line.substr(0, colon);
      MountOutcome& outcome = outcome_of(name_of(device));
      try {
        mount(device, line.substr(colon + 2), outcome);
      } catch (const Guestfish::Refusal& refusal) {
        outcome.note = refusal.what();
      }
    }
    for (MountOutcome& outcome : outcomes_) {
      if (!outcome.is_mounted && outcome.note.empty()) outcome.note = "libguestfs does not find it";
    }
    return std::move(outcomes_);
  }

 private:
  // A device that the tree does not know is named by its path, such as "md0" or "VG/LV".
  std::string name_of(const std::string& device) const {
    if (const auto known = names_.find(device); known != names_.end()) return known->second;
    std::string name;
    for (const std::string_view component :
         split(std::string_view(device).substr(std::strlen("/dev/")), "/"))
      name = join_names(name, file_name_for(component));
    return name;
  }

  MountOutcome& outcome_of(const std::string& name) {
    const auto found = std::ranges::find(outcomes_, name, &MountOutcome::name);
    return found != outcomes_.end() ? *found : outcomes_.emplace_back(MountOutcome{.name = name});
  }

  std::string ask(const Guestfish::Command& command) {
    const std::vector<std::string> lines = guestfish_.run(command);
    return lines.empty() ? "" : lines.front();
  }

  void unlock(const std::string& device, const std::string& name, Keyring& keyring) {
    const std::string mapping = fmt::format("unlocked{}", names_.size());
    keyring.unlock(name, [&](ConstBytes passphrase) {
      if (as_text(passphrase).find_first_of(std::string_view("\n\0", 2)) != std::string_view::npos)
        return false;
      try {
        guestfish_.run({"cryptsetup-open", device, mapping}, passphrase);
        return true;
      } catch (const Guestfish::Refusal& refusal) {
        if (std::strstr(refusal.what(), "No key available") == nullptr) throw;
        return false;
      }
    });
    names_["/dev/mapper/" + mapping] = name;
    outcome_of(name).note = "unlocked";
    guestfish_.run({"lvm-scan", "true"});
  }

  void mount(const std::string& device, const std::string& type, MountOutcome& outcome) {
    const Volume* known = tree_.find(outcome.name);
    if (known == nullptr || !known->range || known->content.usage == "crypto") {
      outcome.content.type = type == "unknown" ? "" : type;
      outcome.note.clear();
      if (outcome.size == 0)
        outcome.size = parse_number(ask({"blockdev-getsize64", device}), 0, UINT64_MAX);
      if (type != "unknown") outcome.content.label = ask({"vfs-label", device});
    }
    if (type == "unknown" || type == "swap") {
      if (outcome.note.empty()) outcome.note = "no file system";
      return;
    }
    const std::filesystem::path path = "/" + outcome.name;
    if (directories_.insert(path.parent_path()).second)
      guestfish_.run({"mkmountpoint", path.parent_path()});
    guestfish_.run({"mkmountpoint", path});
    try {
      guestfish_.run({"mount-vfs", read_only_mount_options(type), type, device, path});
    } catch (const Guestfish::Refusal&) {
      guestfish_.run({"rmmountpoint", path});
      throw;
    }
    outcome.is_mounted = true;
  }

  Guestfish& guestfish_;
  const VolumeTree& tree_;
  std::map<std::string, std::string> names_;  // The volumes' names, by their devices in the VM.
  std::set<std::string> directories_{"/"};    // Those that hold mount points.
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
      Appliance appliance(*guestfish_, tree);
      appliance.launch(address.path);
      appliance.unlock_all(keyring_);
      std::vector<MountOutcome> outcomes = appliance.mount_all();
      if (std::ranges::any_of(outcomes, &MountOutcome::is_mounted)) show_through_fuse();
      return outcomes;
    });
  }

  Task<> until_unmounted(Server& /*server*/) override {
    return run_blocking([this] { guestfish_->wait(); });
  }

  void interrupt() override {
    is_interrupted_ = true;
    if (guestfish_) guestfish_->terminate();
  }

 private:
  void show_through_fuse() {
    try {
      guestfish_->run({"mount-local", point_.directory(), "readonly:true",
                       fmt::format("options:ro,nosuid,nodev,noexec,fsname={}", kMountSource)});
    } catch (const Guestfish::Refusal& refusal) {
      fail(EIO, "{}: FUSE cannot mount on it: {}; give a directory that this user owns",
           point_.directory().native(), refusal.what());
    }
    guestfish_->start_last({"mount-local-run"});
  }

  MountPoint& point_;
  Keyring keyring_;
  std::optional<Guestfish> guestfish_;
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
