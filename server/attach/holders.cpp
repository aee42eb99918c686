#include "server/attach/holders.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <algorithm>
#include <set>

#include "io/base/proc_table.h"
#include "io/base/text.h"
#include "server/attach/mount_table.h"
#include "server/attach/sysfs.h"
#include "server/program/program.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// In this file, a device is identified by its major and minor numbers, as in "43:0".
struct OpenDevice {
  std::string device;
  std::string process;
};

// Returns "" unless `path` is a block device. It uses cached attributes, because asking a network
// file system could hang.
std::string device_number_of(const fs::path& path) {
  struct statx status{};
  if (statx(AT_FDCWD, path.c_str(), AT_STATX_DONT_SYNC, STATX_TYPE, &status) != 0 ||
      !S_ISBLK(status.stx_mode))
    return "";
  return fmt::format("{}:{}", status.stx_rdev_major, status.stx_rdev_minor);
}

class HolderSearch {
 public:
  explicit HolderSearch(Openers openers) {
    add_mounts_seen_by("self");
    for (const fs::path& entry : entries_of("/proc")) {
      const std::string process = entry.filename();
      if (process.find_first_not_of("0123456789") != std::string::npos) continue;
      add_mounts_seen_by(process);
      add_devices_opened_by(process, openers == Openers::kAll ? S_IRUSR | S_IWUSR : S_IWUSR);
    }
  }

  // Processes are listed first, since they may keep a file system busy. Stacked devices come last.
  std::vector<Holder> run(const fs::path& device) {
    std::vector<fs::path> devices{device};
    for (size_t next = 0; next < devices.size(); ++next) {
      for (const fs::path& partition : partition_paths(devices[next])) devices.push_back(partition);
      for (const fs::path& upper : devices_on_top_of(devices[next])) {
        devices.push_back(upper);
        std::erase(stacked_, upper);
        stacked_.insert(stacked_.begin(), upper);
      }
    }
    for (const fs::path& each : devices) numbers_.insert(block_attribute(each, "dev"));
    numbers_.erase("");
    find_processes();
    find_mounts();
    find_swap_areas();
    for (const fs::path& upper : stacked_) add_stacked(upper);
    return std::move(holders_);
  }

 private:
  void add_mounts_seen_by(const std::string& process) {
    std::error_code error;
    const fs::path name_space = fs::read_symlink("/proc/" + process + "/ns/mnt", error);
    if (error || !name_spaces_.insert(name_space).second) return;
    std::ranges::move(mounts_seen_by(process), std::back_inserter(mounts_));
  }

  void add_devices_opened_by(const std::string& process, mode_t access) {
    for (const fs::path& descriptor : entries_of("/proc/" + process + "/fd")) {
      // The link's permissions tell how the file was opened.
      if (struct stat link{};
          lstat(descriptor.c_str(), &link) == 0 && (link.st_mode & access) != 0) {
        opened_.push_back({device_number_of(descriptor), process});
      }
    }
  }

  void find_processes() {
    std::set<std::string> processes;
    for (const OpenDevice& open : opened_) {
      if (!numbers_.contains(open.device) || !processes.insert(open.process).second) continue;
      const std::string name = name_of_process(open.process);
      holders_.push_back(
          {fmt::format("process {} ({})", open.process, name), "kill " + open.process});
    }
  }

  void find_mounts() {
    // btrfs gives its mounts made-up device numbers.
    std::erase_if(mounts_, [this](const Mount& mount) {
      return !numbers_.contains(mount.device) &&
             !(mount.source.starts_with("/dev/") &&
               numbers_.contains(device_number_of(mount.source)));
    });
    // Most mounts in other namespaces are copies of this one's, and go away with them.
    const auto is_foreign = [](const Mount& mount) { return mount.process != "self"; };
    if (!std::ranges::all_of(mounts_, is_foreign)) std::erase_if(mounts_, is_foreign);
    std::ranges::reverse(mounts_);
    for (const Mount& mount : mounts_) {
      Holder holder{"the file system on " + mount.point.native(),
                    "umount " + shell_word(mount.point.native()), mount.point};
      if (is_foreign(mount)) {
        holder = {fmt::format("{} in the namespace of process {}", holder.name, mount.process),
                  fmt::format("nsenter -t {} -m {}", mount.process, holder.release_command)};
      }
      holders_.push_back(std::move(holder));
    }
  }

  void find_swap_areas() {
    for (const auto& row : rows_of("/proc/swaps")) {
      if (row.empty() || !numbers_.contains(device_number_of(row[0]))) continue;
      holders_.push_back({"swap on " + row[0], "swapoff " + shell_word(row[0])});
    }
  }

  void add_stacked(const fs::path& device) {
    // Unlike vgchange, dmsetup does not read the disk, so it also works once the server has died.
    if (const std::string name = block_attribute(device, "dm/name"); !name.empty()) {
      holders_.push_back({"/dev/mapper/" + name, "dmsetup remove " + shell_word(name)});
    } else if (!block_attribute(device, "loop/backing_file").empty()) {
      holders_.push_back({device, "losetup -d " + device.native()});
    } else if (!block_attribute(device, "md/level").empty()) {
      holders_.push_back({device, "mdadm --stop " + device.native()});
    } else {
      holders_.push_back({device, ""});
    }
  }

  std::set<fs::path> name_spaces_;
  std::vector<Mount> mounts_;
  std::vector<OpenDevice> opened_;
  std::set<std::string> numbers_;  // of the device and of everything stacked on it
  std::vector<fs::path> stacked_;  // the uppermost first
  std::vector<Holder> holders_;
};

}  // namespace

std::vector<Holder> find_holders(const fs::path& device, Openers openers) {
  return HolderSearch(openers).run(device);
}

std::string explain_holders(const std::vector<Holder>& holders) {
  std::vector<std::string_view> names;
  std::vector<std::string_view> commands;
  for (const Holder& holder : holders) {
    names.push_back(holder.name);
    if (!holder.release_command.empty()) commands.push_back(holder.release_command);
  }
  std::string text = fmt::format("it is in use by {}", fmt::join(names, ", "));
  if (!commands.empty()) text += fmt::format("; release it with `{}`", fmt::join(commands, " && "));
  return text;
}

}  // namespace diskport
