#include "server/files/fstab.h"

#include <mntent.h>
#include <array>
#include "io/base/c_handle.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "server/files/guest_tree.h"

namespace diskport {
namespace {

// A crypttab has the same form, with a name and a device as its first two fields.
std::vector<FstabEntry> parse_table(std::string_view text) {
  if (text.starts_with(kByteOrderMark)) text.remove_prefix(kByteOrderMark.size());
  std::string lines(text);
  std::erase(lines, '\r');
  lines += '\n';
  const CHandle<FILE, fclose> stream(allocated(fmemopen(lines.data(), lines.size(), "r")));
  std::string buffer(lines.size() + 1, 0);
  std::vector<FstabEntry> entries;
  for (mntent line{};
       getmntent_r(stream.get(), &line, buffer.data(), static_cast<int>(buffer.size())) != nullptr;)
    entries.push_back({line.mnt_fsname, line.mnt_dir, line.mnt_type, line.mnt_opts});
  return entries;
}

std::string without_quotes(std::string_view text) {
  const bool is_quoted = text.size() > 1 && text.front() == text.back() &&
                         (text.front() == '"' || text.front() == '\'');
  return std::string(is_quoted ? text.substr(1, text.size() - 2) : text);
}

std::optional<std::string_view> after(std::string_view prefix, std::string_view text) {
  if (!text.starts_with(prefix)) return std::nullopt;
  return text.substr(prefix.size());
}

// udev writes a byte that it dislikes in the name of a link as \xNN.
std::string udev_decoded(std::string_view name) {
  std::string encoded = percent_encoded(name);
  for (size_t at = 0; (at = encoded.find("%5Cx", at)) != std::string::npos;)
    encoded.replace(at, 4, "%");
  return percent_decoded(encoded);
}

// Returns the tag that a device's name stands for, or "". See MountOutcome::tags.
std::string tag_in(std::string_view device) {
  for (const std::string key : {"UUID", "LABEL", "PARTUUID", "PARTLABEL"}) {
    if (const auto value = after(key + "=", device)) return key + "=" + without_quotes(*value);
    if (const auto value = after("/dev/disk/by-" + lower_case(key) + "/", device))
      return key + "=" + udev_decoded(*value);
  }
  const auto id = after("/dev/disk/by-id/dm-uuid-LVM-", device);
  return id ? "LVM=" + std::string(*id) : "";
}

bool has_tag(const MountOutcome& volume, const std::string& tag) {
  const bool is_hexadecimal = tag.starts_with("UUID=") || tag.starts_with("PARTUUID=");
  return std::ranges::any_of(volume.tags, [&](const std::string& own) {
    return is_hexadecimal ? lower_case(own) == lower_case(tag) : own == tag;
  });
}

// The device mapper calls the volume "a-b/c" "a--b-c".
std::string mapper_name_of(std::string_view volume) {
  std::string name;
  for (const char each : volume)
    name += each == '-' ? "--" : each == '/' ? "-" : std::string(1, each);
  return name;
}

// A name of the form DISK or DISK/pN, in its two parts.
struct PlaceOnDisk {
  explicit PlaceOnDisk(std::string_view volume) : disk(volume.substr(0, volume.find('/'))) {
    if (disk != volume) partition = after("/p", volume.substr(disk.size())).value_or("none");
  }

  std::string_view disk;
  std::string_view partition;
};

// Whether the device has one of the names that udev gives the volume, apart from its tags. Proxmox
// shows the name of a SCSI drive to the guest.
bool is_link_to(std::string_view device, const std::string& volume) {
  const std::string mapped = mapper_name_of(volume);
  const PlaceOnDisk place(volume);
  const std::string drive =
      fmt::format("/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_{}{}{}", place.disk,
                  place.partition.empty() ? "" : "-part", place.partition);
  if (device == drive) return true;
  return place.disk != volume && (device == "/dev/" + volume || device == "/dev/mapper/" + mapped ||
                                  device == "/dev/disk/by-id/dm-name-" + mapped);
}

// A name such as /dev/sdb1 or /dev/nvme1n1p1, which counts the disks in the order of their arrival.
struct CountedName {
  static std::optional<CountedName> of(std::string_view device) {
    for (const std::string_view prefix :
         {"/dev/sd", "/dev/vd", "/dev/hd", "/dev/xvd", "/dev/nvme"}) {
      const std::optional<std::string_view> rest = after(prefix, device);
      if (!rest || rest->empty()) continue;
      const bool is_nvme = prefix == "/dev/nvme";
      const size_t end =
          std::min(is_nvme ? rest->find('p') : rest->find_first_of("0123456789"), rest->size());
      const std::string_view disk = rest->substr(0, end);
      return CountedName{disk, disk == (is_nvme ? "0n1" : "a"),
                         rest->substr(std::min(rest->size(), is_nvme ? end + 1 : end))};
    }
    return std::nullopt;
  }

  std::string_view disk;
  bool is_first_disk = false;
  std::string_view partition;
};

bool is_of_type(const MountOutcome& volume, std::string_view type) {
  const std::string& own = volume.content.type;
  // One driver has all versions of ext, and NTFS has several.
  return type == "auto" || type == own || (own.starts_with("ext") && type.starts_with("ext")) ||
         (own == "ntfs" && type.starts_with(own));
}

}  // namespace

std::optional<std::string> FstabEntry::option(std::string_view name) const {
  std::optional<std::string> value;
  for (const std::string_view each : split(options, ",")) {
    if (each.substr(0, each.find('=')) == name)
      value = without_quotes(each.substr(std::min(each.size(), name.size() + 1)));
  }
  return value;
}

bool FstabEntry::is_volatile() const {
  constexpr std::array<std::string_view, 20> kTypes{
      "swap",     "ignore",    "tmpfs",  "ramfs",    "proc",        "procfs",  "linprocfs",
      "fdescfs",  "sysfs",     "devpts", "devtmpfs", "debugfs",     "tracefs", "securityfs",
      "configfs", "hugetlbfs", "cgroup", "cgroup2",  "binfmt_misc", "efivarfs"};
  return std::ranges::count(kTypes, type) != 0;
}

bool FstabEntry::rests_on(const FstabEntry& other) const {
  const auto holds = [](const std::string& outer, const std::string& inner) {
    return (inner + "/").starts_with(outer.substr(0, outer.find_last_not_of('/') + 1) + "/");
  };
  if (holds(other.directory, directory) && !holds(directory, other.directory)) return true;
  return is_bind() &&
         (holds(other.directory, device) || (option("rbind") && holds(device, other.directory)));
}

Fstab::Fstab(std::string_view fstab, std::string_view crypttab,
             std::span<const MountOutcome> volumes, const MountOutcome& root)
    : volumes_(volumes), root_(&root), entries_(parse_table(fstab)) {
  if (entries_.size() > GuestTree::kMaxMounts)
    fail(E2BIG, "/etc/fstab: it has more than {} entries", GuestTree::kMaxMounts);
  for (const FstabEntry& line : parse_table(crypttab))
    unlocked_["/dev/mapper/" + line.device] = line.directory;
  for (const FstabEntry& entry : entries_) {
    for (const MountOutcome* volume : named_for_good(entry.device)) named_.insert(volume);
  }
  std::erase_if(entries_,
                [](const FstabEntry& entry) { return !entry.directory.starts_with('/'); });
  std::ranges::stable_sort(
      entries_, {}, [](const FstabEntry& entry) { return split(entry.directory, "/").size(); });
  for (const FstabEntry& entry : entries_) {
    for (const MountOutcome* volume : named_by_order(entry))
      possible_disks_[volume].emplace(CountedName::of(entry.device).value_or(CountedName{}).disk);
  }
}

const FstabEntry* Fstab::root_entry() const {
  return !entries_.empty() && split(entries_.front().directory, "/").empty() ? entries_.data()
                                                                             : nullptr;
}

Fstab::Volumes Fstab::named_for_good(std::string_view device) const {
  if (const auto below = unlocked_.find(device); below != unlocked_.end()) device = below->second;
  const std::string tag = tag_in(device);
  Volumes found;
  for (const MountOutcome& volume : volumes_) {
    if (tag.empty() ? is_link_to(device, volume.name) : has_tag(volume, tag))
      found.push_back(&volume);
  }
  return found;
}

// The order is not recorded, and a backup may lack some disks. So this only rules volumes out.
Fstab::Volumes Fstab::named_by_order(const FstabEntry& entry) const {
  const std::optional<CountedName> name = CountedName::of(entry.device);
  if (!name) return {};
  const std::optional<CountedName> name_of_root =
      root_entry() != nullptr ? CountedName::of(root_entry()->device) : std::nullopt;
  // Unless the fstab says otherwise, the guest is taken to start from its first disk.
  const bool is_beside_root = name_of_root ? name_of_root->disk == name->disk : name->is_first_disk;
  const auto is_on_disk = [](const MountOutcome& volume) {
    return std::ranges::none_of(volume.tags,
                                [](const std::string& tag) { return tag.starts_with("LVM="); });
  };
  const auto is_partition = [](const MountOutcome& volume) {
    return volume.name.find('/') != std::string::npos;
  };
  // A root in a logical volume starts from the first disk that has partitions.
  const auto first = std::ranges::find_if(volumes_, is_partition);
  const std::string_view boot_disk =
      PlaceOnDisk(is_on_disk(*root_) || first == volumes_.end() ? root_->name : first->name).disk;
  Volumes found;
  for (const MountOutcome& volume : volumes_) {
    const PlaceOnDisk place(volume.name);
    if (is_on_disk(volume) && place.partition == name->partition &&
        (place.disk == boot_disk) == is_beside_root && is_of_type(volume, entry.type) &&
        !named_.contains(&volume))
      found.push_back(&volume);
  }
  return found;
}

std::vector<const MountOutcome*> Fstab::volumes_for(const FstabEntry& entry) const {
  Volumes found = named_for_good(entry.device);
  if (found.empty()) {
    found = named_by_order(entry);
    // If it is all that fits two disks, one of them is missing, and there is no telling which.
    if (found.size() == 1 && possible_disks_.at(found.front()).size() > 1) found.clear();
  }
  if (std::ranges::count(found, root_) != 0) found = {root_};
  return found;
}

}  // namespace diskport
