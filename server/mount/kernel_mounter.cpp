#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <array>

#include "formats/volumes/btrfs.h"
#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/attach/mount_options.h"
#include "server/attach/watchdog.h"
#include "server/daemon/server.h"
#include "server/mount/mounter.h"
#include "server/program/program.h"

namespace diskport {
namespace {

// packaging/diskport.rules knows the devices by this, and keeps udev from examining them.
constexpr const char* kBackend = "diskport-mount";

// mount(2) returns only an error number, and the file system logs the reason.
class KernelLog {
 public:
  KernelLog() : log_(open("/dev/kmsg", O_RDONLY | O_NONBLOCK | O_CLOEXEC)) {
    lseek(log_.get(), 0, SEEK_END);
  }

  // Returns the first warning or error about the device since this object was made, or "".
  std::string complaint_about(const std::filesystem::path& device) const {
    constexpr int kWarningLevel = 4;
    std::array<char, 8 * kKiB> buffer{};
    for (ssize_t got = 0; (got = read(log_.get(), buffer.data(), buffer.size())) > 0;) {
      // A record is "LEVEL,...;MESSAGE\n", which further lines may follow.
      std::string_view record(buffer.data(), static_cast<size_t>(got));
      record = record.substr(0, record.find('\n'));
      if (record.size() > 1 && record[1] == ',' && record[0] - '0' <= kWarningLevel &&
          std::ranges::count(split(record, " ():,;"), device.filename().native()) != 0)
        return std::string(record.substr(record.find(';') + 1));
    }
    return "";
  }

 private:
  const UniqueFd log_;
};

// This runs mount(8), because mount(2) would wait, uninterruptibly, for I/O that this process
// serves.
void mount_device(const std::filesystem::path& device, const std::string& type,
                  const std::string& options, const std::filesystem::path& point) {
  const bool is_ntfs = type == "ntfs";
  const bool has_ntfs_3g = is_ntfs && find_program("mount.ntfs-3g");
  const std::string driver = !is_ntfs ? type : has_ntfs_3g ? "ntfs-3g" : "ntfs3";
  const KernelLog kernel_log;
  const std::optional<std::string> failure =
      failure_of_program({"mount", "-t", driver, "-o", options, device, point});
  if (!failure) return;
  std::string cause = kernel_log.complaint_about(device);
  if (cause.empty()) cause = failure->substr(0, failure->find_last_not_of('.') + 1);
  if (const std::string prefix = fmt::format("mount: {}: ", point.native());
      cause.starts_with(prefix))
    cause.erase(0, prefix.size());
  fail(EIO, "{}{}", cause, is_ntfs && !has_ntfs_3g ? "; install ntfs-3g" : "");
}

// The kernel would follow the guest's symbolic links to the host's files. This is set apart from
// the other options, which a helper such as ntfs-3g does not all pass on.
void forbid_following_links(const std::filesystem::path& point) {
  constexpr unsigned long kFlags = MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC | MS_NOSYMFOLLOW;
  constexpr unsigned long kStatusFlag = 0x2000;  // ST_NOSYMFOLLOW, which the C library lacks
  struct statvfs status{};
  if (mount(nullptr, point.c_str(), nullptr, MS_REMOUNT | MS_BIND | kFlags, nullptr) == 0 &&
      statvfs(point.c_str(), &status) == 0 && (status.f_flag & kStatusFlag) != 0)
    return;
  failure_of_program({"umount", "-c", point});
  fail(ENOTSUP, "its links would lead to the host's files, since nosymfollow needs Linux 5.10");
}

bool is_worth_trying(const Volume& volume) {
  const VolumeContent& content = volume.content;
  if (!volume.range) return volume.layout != "partition";
  return content.is_file_system() || content.usage == "crypto" ||
         (content.usage == "raid" && !content.is_physical_volume() && content.type != kZfsMember);
}

// Fails with ENOTSUP for what only the isolated way can mount.
void require_kernel_can_mount(const Volume& volume) {
  const VolumeContent& content = volume.content;
  if (!volume.range) fail(ENOTSUP, "{}", volume.problem);
  if (!content.is_file_system()) fail(ENOTSUP, "{}", lack_of_file_system(content));
  if (!is_mountable_type(content.type))
    fail(ENOTSUP, "this type is not given to the host's kernel");
  // The superblock names the journal by a device number, which here would be one of the host's.
  if (content.has_external_journal) fail(ENOTSUP, "its journal is on another device");
}

class KernelMounter final : public Mounter {
 public:
  KernelMounter(MountPoint& point, MountOptions options) : point_(point), options_(options) {
    become_io_flusher();
  }

  std::filesystem::path top() const override { return point_.directory(); }

  // Nothing would be gained, and devices may be scarce.
  Task<bool> has_room(const std::vector<Guest>& /*guests*/, const Guest& /*next*/) override {
    co_return false;
  }

  Task<> mount_all(std::vector<Guest>& guests, Server& server) override {
    Guest& guest = guests.front();
    mount_tmpfs();
    for (const Volume* volume : guest.tree->volumes()) {
      std::optional<MountOutcome> outcome = first_outcome_for(*volume);
      if (!outcome || is_interrupted_) continue;
      try {
        if (is_worth_trying(*volume)) co_await mount_volume(guest, *volume, *outcome, server);
      } catch (const Error& error) {
        outcome->note = error.code() == ENOTSUP
                            ? fmt::format("{}; try {}", error.what(), Remedy::kIsolatedMount)
                            : error.what();
      }
      being_mounted_.reset();
      guest.outcomes.push_back(std::move(*outcome));
    }
    hand_tmpfs_over();
  }

  Task<> until_unmounted(Server& server) override { return server.until_no_connections(); }

  // Disconnecting ends a long replay of a journal.
  void interrupt() override {
    is_interrupted_ = true;
    try {
      if (being_mounted_) disconnect_device(*being_mounted_);
    } catch (const Error& error) {
      log::error("{}", error.what());
    }
  }

 private:
  static constexpr unsigned long kTmpfsFlags = MS_NOSUID | MS_NODEV | MS_NOEXEC;

  // The mount points are in a tmpfs, so that nothing is left in the directory after a crash.
  void mount_tmpfs() const {
    if (mount(std::string(kMountSource).c_str(), point_.directory().c_str(), "tmpfs", kTmpfsFlags,
              "mode=0500") != 0)
      fail_system(errno, "{}: cannot mount on it", point_.directory().native());
  }

  // The guest's owners and modes mean nothing on this host, so only the user may enter the tmpfs.
  // It is made read-only, since a file that was saved there would vanish with it.
  void hand_tmpfs_over() const {
    const char* directory = point_.directory().c_str();
    const char* sudo_user = secure_getenv("SUDO_UID");
    const auto user =
        static_cast<uid_t>(parse_number(sudo_user != nullptr ? sudo_user : "0", 0, UINT32_MAX - 1));
    if (chown(directory, user, 0) != 0 ||
        mount(nullptr, directory, nullptr, MS_REMOUNT | MS_RDONLY | kTmpfsFlags, nullptr) != 0)
      fail_system(errno, "{}: cannot make it read-only", directory);
  }

  Task<Attachment> connect(const std::string& export_name, Server& server) {
    SocketPair pair = SocketPair::make();
    server.adopt(std::move(pair.server));
    NegotiatedSockets negotiated;
    negotiated.backend = kBackend;
    co_await run_blocking([&] { negotiated.add(std::move(pair.kernel), export_name); });
    const Attachment attachment = connect_device(negotiated);
    watchdog_.watch(attachment);
    point_.add_device(attachment);
    co_return attachment;
  }

  Task<> mount_volume(const Guest& guest, const Volume& volume, MountOutcome& outcome,
                      Server& server) {
    require_kernel_can_mount(volume);
    // This comes before the device exists, since udev tells btrfs about every new device.
    if (volume.content.type == "btrfs") co_await give_btrfs_new_id(*volume.range);
    const std::string export_name = guest.export_of(volume);
    const Attachment attachment = co_await connect(export_name, server);
    being_mounted_ = attachment;
    co_await run_blocking([&] {
      const auto recover = [&](const std::string& flags) {
        return failure_of_program({"ntfsrecover", flags, attachment.device()});
      };
      if (outcome.content.type == "ntfs" && outcome.note.empty())
        outcome.note = replay_ntfs_log(recover);
      try {
        for (const MountOrder& order : mount_orders_for(guest, outcome, options_)) {
          carry_out(order, attachment, outcome.content.type);
        }
      } catch (const Error&) {
        disconnect_device(attachment);
        throw;
      }
      // The server then also ends if the file systems are unmounted by other means.
      disconnect_on_close(attachment, kBackend);
    });
    outcome.is_mounted = true;
    outcome.driver_directory = top() / guest.directory / volume.name;
  }

  void carry_out(const MountOrder& order, const Attachment& attachment,
                 const std::string& type) const {
    const std::filesystem::path path = top() / order.directory;
    std::error_code ignored;
    std::filesystem::create_directories(path, ignored);
    // The umask must not keep the user out.
    if (path.parent_path() != top()) chmod(path.parent_path().c_str(), 0555);
    try {
      mount_device(attachment.device(), type, order.options, path);
      forbid_following_links(path);
    } catch (const Error&) {
      rmdir(path.c_str());
      throw;
    }
  }

  MountPoint& point_;
  const MountOptions options_;
  Watchdog watchdog_;
  std::optional<Attachment> being_mounted_;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Mounter> make_kernel_mounter(MountPoint& point, MountOptions options) {
  return std::make_unique<KernelMounter>(point, options);
}

}  // namespace diskport
