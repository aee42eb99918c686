#include <sys/stat.h>

#include <set>
#include <thread>

#include "formats/volumes/btrfs.h"
#include "io/async/offload.h"
#include "server/daemon/server.h"
#include "server/mount/appliance.h"
#include "server/mount/link_guard.h"
#include "server/mount/mounter.h"

namespace diskport {
namespace {

// Each drive makes the VM start later, and it takes no more than 255.
constexpr size_t kMaxSharedDrives = 128;

size_t count_file_systems(const Guest& guest) {
  return std::ranges::count_if(
      guest.tree->volumes(), [](const Volume* volume) { return volume->content.is_file_system(); });
}

// Whether each of the guest's file systems can be mounted from its own volume alone, and beside a
// copy of itself.
Task<bool> prepare_to_share(const Guest& guest) {
  for (const Volume* volume : guest.tree->volumes()) {
    const VolumeContent& content = volume->content;
    if (!first_outcome_for(*volume) || content.type == kZfsMember) continue;
    if (!volume->range || content.usage == "crypto" || content.usage == "raid" ||
        content.has_external_journal)
      co_return false;
    if (content.type != "btrfs") continue;
    const std::exception_ptr failure = co_await failure_of(give_btrfs_new_id(*volume->range));
    if (failure) co_return false;
  }
  co_return true;
}

class IsolatedMounter final : public Mounter {
 public:
  IsolatedMounter(MountPoint& point, MountOptions options, PassphraseOptions passphrases)
      : point_(point), options_(options), keyring_(std::move(passphrases)) {}

  std::filesystem::path top() const override {
    return options_.is_temporary ? point_.inner_directory() : point_.directory();
  }

  Task<bool> has_room(const std::vector<Guest>& guests, const Guest& next) override {
    size_t drives = count_file_systems(next);
    for (const Guest& guest : guests) drives += count_file_systems(guest);
    bool may_share = drives <= kMaxSharedDrives;
    if (may_share && guests.size() == 1) may_share = co_await prepare_to_share(guests.front());
    if (may_share) may_share = co_await prepare_to_share(next);
    co_return may_share;
  }

  Task<> mount_all(std::vector<Guest>& guests, Server& server) override {
    const std::filesystem::path scratch = point_.scratch_directory();
    if (mkdir(scratch.c_str(), 0700) != 0)
      fail_system(errno, "{}: cannot create it", scratch.native());
    const ListenAddress address{.path = scratch / "nbd.sock", .host = {}};
    for (auto& listener : Listener::open(address)) server.listen(std::move(listener));
    guestfish_.emplace(scratch, options_.vm_timeout);
    if (is_interrupted_) guestfish_->terminate();
    Runtime& runtime = Scheduler::current().runtime();
    co_await run_blocking([&] {
      const Scheduler for_prompts(runtime);
      mount_in_vm(guests, address.path);
      show_through_fuse(guests);
    });
  }

  Task<> until_unmounted(Server& /*server*/) override {
    return run_blocking([this] {
      if (!link_guard_) return guestfish_->wait();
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
  void mount_in_vm(std::vector<Guest>& guests, const std::filesystem::path& socket) {
    Appliance appliance(*guestfish_, keyring_, options_, guests);
    appliance.launch(socket);
    appliance.mount_all();
  }

  void show_through_fuse(const std::vector<Guest>& guests) {
    std::set<std::string> volumes;
    for (const Guest& guest : guests) {
      for (const MountOutcome& outcome : guest.outcomes) {
        if (outcome.is_mounted) volumes.insert("/" / guest.directory / outcome.name);
      }
    }
    if (volumes.empty()) return;
    const std::filesystem::path inner = point_.inner_directory();
    if (mkdir(inner.c_str(), 0700) != 0) fail_system(errno, "{}: cannot create it", inner.native());
    const std::string options = fmt::format("ro,nosuid,nodev,noexec,fsname={}", kMountSource);
    std::string inner_options = options;
    if (options_.is_temporary) {
      // Hard links show only in the guest's own inode numbers.
      inner_options += ",use_ino";
    } else if (geteuid() != 0) {
      // Programs that ask access() would take the guest's owners for a refusal.
      inner_options += fmt::format(",default_permissions,uid={},gid={}", geteuid(), getegid());
    }
    try {
      guestfish_->run({"mount-local", inner, "readonly:true", "options:" + inner_options});
    } catch (const Guestfish::Refusal& refusal) {
      fail(EIO, "{}: FUSE cannot mount on it: {}", inner.native(), refusal.what());
    }
    guestfish_->start_last({"mount-local-run"});
    if (!options_.is_temporary)
      link_guard_.emplace(inner, std::move(volumes), point_.directory(), options);
  }

  MountPoint& point_;
  const MountOptions options_;
  Keyring keyring_;
  std::optional<Guestfish> guestfish_;
  std::optional<LinkGuard> link_guard_;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Mounter> make_isolated_mounter(MountPoint& point, MountOptions options,
                                               PassphraseOptions passphrases) {
  return std::make_unique<IsolatedMounter>(point, options, std::move(passphrases));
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
