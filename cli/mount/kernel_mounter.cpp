#include <fcntl.h>
#include <sys/mount.h>

#include <array>

#include "cli/attach/watchdog.h"
#include "cli/mount/mounter.h"
#include "cli/process/program.h"
#include "formats/volumes/btrfs.h"
#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/daemon/server.h"

namespace diskport {
namespace {

// The guest chooses the type, and must not get to load one of the kernel's little-used drivers.
constexpr std::array<std::string_view, 11> kTrustedTypes{
    "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "vfat", "exfat", "ntfs", "iso9660", "udf"};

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
          record.find(device.filename().native()) != std::string_view::npos)
        return std::string(record.substr(record.find(';') + 1));
    }
    return "";
  }

 private:
  const UniqueFd log_;
};

// This runs mount(8), because a server that waits for its own device cannot be killed.
void mount_device(const std::filesystem::path& device, const std::string& type,
                  const std::filesystem::path& point) {
  const bool is_ntfs = type == "ntfs";
  const bool has_ntfs_3g = is_ntfs && find_program("mount.ntfs-3g");
  const std::string driver = !is_ntfs ? type : has_ntfs_3g ? "ntfs-3g" : "ntfs3";
  const KernelLog kernel_log;
  const std::optional<std::string> failure = failure_of_program(
      {"mount", "-t", driver, "-o", read_only_mount_options(type), device, point});
  if (!failure) return;
  std::string cause = kernel_log.complaint_about(device);
  if (cause.empty()) cause = failure->substr(0, failure->find_last_not_of('.') + 1);
  if (const std::string prefix = fmt::format("mount: {}: ", point.native());
      cause.starts_with(prefix))
    cause.erase(0, prefix.size());
  fail(EIO, "{}{}", cause, is_ntfs && !has_ntfs_3g ? "; install ntfs-3g" : "");
}

bool may_hold_files(const Volume& volume) {
  const VolumeContent& content = volume.content;
  if (!volume.range) return volume.layout != "partition";
  return content.is_file_system() || content.usage == "crypto" ||
         (content.usage == "raid" && !content.is_physical_volume());
}

// Fails with ENOTSUP for what only the isolated way can mount.
void require_kernel_can_mount(const Volume& volume) {
  const VolumeContent& content = volume.content;
  if (!volume.range) fail(ENOTSUP, "{}", volume.problem);
  if (!content.is_file_system()) fail(ENOTSUP, "{}", lack_of_file_system(content));
  if (std::ranges::count(kTrustedTypes, content.type) == 0)
    fail(ENOTSUP, "this type is not given to the host's kernel");
  // The superblock names the journal by a device number, which here would be one of the host's.
  if (content.has_external_journal) fail(ENOTSUP, "its journal is on another device");
}

class KernelMounter final : public Mounter {
 public:
  explicit KernelMounter(MountPoint& point) : point_(point) {}

  Task<std::vector<MountOutcome>> mount_all(const VolumeTree& tree, Server& server) override {
    mount_tmpfs();
    std::vector<MountOutcome> outcomes;
    for (const Volume* volume : tree.volumes()) {
      std::optional<MountOutcome> outcome = first_outcome_for(*volume);
      if (!outcome || is_interrupted_) continue;
      if (may_hold_files(*volume)) {
        try {
          co_await mount_volume(*volume, server);
          outcome->is_mounted = true;
        } catch (const Error& error) {
          outcome->note = error.code() == ENOTSUP
                              ? fmt::format("{}; try {}", error.what(), Remedy::kIsolatedMount)
                              : error.what();
        }
      }
      outcomes.push_back(std::move(*outcome));
    }
    make_tmpfs_read_only();
    co_return outcomes;
  }

  Task<> until_unmounted(Server& server) override { return server.until_no_connections(); }
  void interrupt() override { is_interrupted_ = true; }

 private:
  static constexpr unsigned long kTmpfsFlags = MS_NOSUID | MS_NODEV | MS_NOEXEC;

  // The mount points are in a tmpfs, so that nothing is left in the directory after a crash. The
  // guest's owners and modes mean nothing on this host, so only the user may enter it.
  void mount_tmpfs() const {
    const char* user = secure_getenv("SUDO_UID");
    const std::string options = fmt::format(
        "mode=0700,uid={}", parse_number(user != nullptr ? user : "0", 0, UINT32_MAX - 1));
    if (mount(std::string(kMountSource).c_str(), point_.directory().c_str(), "tmpfs", kTmpfsFlags,
              options.c_str()) != 0)
      fail_system(errno, "{}: cannot mount on it", point_.directory().native());
  }

  // Keeps anyone from saving a file that would vanish with the tmpfs.
  void make_tmpfs_read_only() const {
    if (mount(nullptr, point_.directory().c_str(), nullptr, MS_REMOUNT | MS_RDONLY | kTmpfsFlags,
              nullptr) != 0)
      log::warning("{}: cannot make it read-only: {}", point_.directory().native(),
                   errno_text(errno));
  }

  Task<Attachment> connect(const Volume& volume, Server& server) {
    SocketPair pair = SocketPair::make();
    server.adopt(std::move(pair.server));
    NegotiatedSockets negotiated;
    co_await run_blocking(
        [&] { negotiated.add(std::move(pair.kernel), percent_encoded(volume.name)); });
    const Attachment attachment = connect_device(negotiated);
    watchdog_.watch(attachment);
    point_.add_device(attachment);
    co_return attachment;
  }

  Task<> mount_volume(const Volume& volume, Server& server) {
    require_kernel_can_mount(volume);
    // This comes before the device exists, since udev tells btrfs about every new device.
    if (volume.content.type == "btrfs") co_await give_btrfs_new_id(*volume.range);
    const Attachment attachment = co_await connect(volume, server);
    co_await run_blocking([&] {
      const std::filesystem::path path = point_.directory() / volume.name;
      std::error_code ignored;
      std::filesystem::create_directories(path, ignored);
      try {
        mount_device(attachment.device(), volume.content.type, path);
      } catch (const Error&) {
        rmdir(path.c_str());
        disconnect_device(attachment);
        throw;
      }
      // The server then also ends if the file systems are unmounted by other means.
      disconnect_on_close(attachment);
    });
  }

  MountPoint& point_;
  Watchdog watchdog_;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Mounter> make_kernel_mounter(MountPoint& point) {
  return std::make_unique<KernelMounter>(point);
}

}  // namespace diskport
