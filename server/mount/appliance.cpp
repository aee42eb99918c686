#include "server/mount/appliance.h"

#include "io/base/log.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "server/exports/export_source.h"

namespace diskport {
namespace {

MountOutcome& outcome_of(Guest& guest, const std::string& name) {
  const auto found = std::ranges::find(guest.outcomes, name, &MountOutcome::name);
  return found != guest.outcomes.end() ? *found
                                       : guest.outcomes.emplace_back(MountOutcome{.name = name});
}

}  // namespace

Appliance::Appliance(Guestfish& guestfish, Keyring& keyring, const MountOptions& options,
                     std::vector<Guest>& guests)
    : guestfish_(guestfish), keyring_(keyring), options_(options), guests_(guests) {
  for (Guest& guest : guests) {
    for (const Volume* volume : guest.tree->volumes()) {
      std::optional<MountOutcome> outcome = first_outcome_for(*volume);
      if (!outcome) continue;
      total_size_ += volume->size;
      guest.outcomes.push_back(std::move(*outcome));
    }
  }
  guestfish_.while_waiting([this] { show_progress(); });
}

void Appliance::show_progress() {
  if (!progress_)
    progress_.emplace(guests_.front().source, "mounting", total_size_, std::chrono::seconds(2));
  progress_->advance_to(used_size_);
}

// The VM's kernel names its drives in any order, so each gets a label. That may have only letters.
std::string Appliance::add_drive(const std::filesystem::path& socket, const Guest& guest,
                                 const Volume& volume) {
  std::string label = std::to_string(drive_count_++);
  for (char& digit : label) digit = static_cast<char>(digit - '0' + 'a');
  guestfish_.run({"add", guest.export_of(volume), "format:raw", "protocol:nbd",
                  "server:unix:" + socket.native(), "label:" + label,
                  fmt::format("blocksize:{}", volume.sector_size)});
  return "/dev/disk/guestfs/" + label;
}

void Appliance::add_disks(const std::filesystem::path& socket, Guest& guest) {
  for (const DiskLayout& disk : guest.tree->disks) {
    if (disk.whole.size < disk.whole.sector_size) continue;
    const std::string path = add_drive(socket, guest, disk.whole);
    if (disk.table_type.empty()) add_device(guest, path, disk.whole.name);
    for (const Volume& partition : disk.partitions)
      add_device(guest, path + partition.name.substr(partition.name.rfind('p') + 1),
                 partition.name);
  }
}

void Appliance::launch(const std::filesystem::path& socket) {
  const bool is_shared = guests_.size() > 1;
  for (Guest& guest : guests_) {
    if (std::ranges::none_of(guest.outcomes, &MountOutcome::may_hold_files)) continue;
    if (!is_shared) add_disks(socket, guest);
    for (const Volume* volume : guest.tree->volumes()) {
      if (is_shared && volume->content.is_file_system())
        add_device(guest, add_drive(socket, guest, *volume), volume->name);
    }
  }
  if (drive_count_ == 0) return;
  log::info("starting a small VM, which takes seconds with KVM and up to a minute without");
  try {
    guestfish_.run({"launch"});
  } catch (const Guestfish::Refusal& refusal) {
    fail(EIO,
         "libguestfs cannot start its VM: {}; it needs a kernel in /boot that this user can "
         "read, and `libguestfs-test-tool` shows more",
         refusal.what());
  }
  if (is_shared) return;
  add_stacked_devices(guests_.front());
  add_dynamic_volumes(guests_.front());
}

void Appliance::mount_all() {
  // Unlocking a device adds more.
  for (; !waiting_.empty(); waiting_.pop_front()) {
    const Device& device = waiting_.front();
    try {
      use(device);
    } catch (const Error& error) {
      if (error.code() == EPIPE) throw;
      Message message = error.message();
      if (message.file == device.name) message.file.clear();
      outcome_of(*device.guest, device.name).note = message.text();
    }
    show_progress();
  }
  if (progress_) progress_->finish();
  for (Guest& guest : guests_) {
    for (MountOutcome& outcome : guest.outcomes) {
      if (!outcome.is_mounted && outcome.note.empty()) outcome.note = "libguestfs does not find it";
    }
  }
}

void Appliance::add_device(Guest& guest, const std::string& path, const std::string& name) {
  if (seen_.insert(path).second) waiting_.push_back({&guest, path, name});
}

// A RAID array or a logical volume is named by its path, as in "md0" or "VG/LV".
void Appliance::add_stacked_devices(Guest& guest) {
  for (const char* command : {"list-md-devices", "lvs"}) {
    for (const std::string& path : guestfish_.run({command})) {
      if (!path.starts_with("/dev/")) continue;
      std::string name;
      for (const std::string_view component :
           split(std::string_view(path).substr(std::strlen("/dev/")), "/"))
        name = join_names(name, file_name_for(component));
      add_device(guest, path, name);
    }
  }
}

// Such a volume is named for its group and itself, as in "ldm_vol_HOST-Dg0_Volume1".
void Appliance::add_dynamic_volumes(Guest& guest) {
  const auto is_dynamic = [](const MountOutcome& each) {
    return each.content.type == kDynamicDiskMember;
  };
  if (std::ranges::none_of(guest.outcomes, is_dynamic)) return;
  try {
    guestfish_.run({"ldmtool-create-all"});
  } catch (const Guestfish::Refusal& refusal) {
    log::warning("{}", refusal.what());
  }
  for (const std::string& path : guestfish_.run({"list-ldm-volumes"}))
    add_device(guest, path, file_name_for(path.substr(path.rfind('/') + 1)));
}

std::string Appliance::ask(const Guestfish::Command& command) {
  const std::vector<std::string> lines = guestfish_.run(command);
  return lines.empty() ? "" : lines.front();
}

// Each question is slow in an emulated VM, so this is only for what the tree does not know.
void Appliance::identify(const Device& device, MountOutcome& outcome) {
  outcome.content = {};
  for (const std::string& line : guestfish_.run({"blkid", device.path})) {
    for (const auto& [key, field] :
         {std::pair("TYPE: ", &VolumeContent::type), std::pair("USAGE: ", &VolumeContent::usage),
          std::pair("LABEL: ", &VolumeContent::label), std::pair("UUID: ", &VolumeContent::uuid),
          std::pair("VERSION: ", &VolumeContent::version)}) {
      if (line.starts_with(key)) outcome.content.*field = line.substr(std::strlen(key));
    }
  }
  outcome.tag_content();
  outcome.note = lack_of_file_system(outcome.content);
  outcome.may_hold_files = outcome.content.is_file_system();
  if (outcome.size != 0) return;
  outcome.size = parse_number(ask({"blockdev-getsize64", device.path}), 0, UINT64_MAX);
  if (const size_t slash = device.name.find('/'); slash != std::string::npos) {
    std::string id = ask({"vguuid", device.name.substr(0, slash)}) + ask({"lvuuid", device.path});
    std::erase(id, '-');
    outcome.tags.push_back("LVM=" + id);
  }
}

void Appliance::use(const Device& device) {
  const Volume* known = device.is_unlocked ? nullptr : device.guest->tree->find(device.name);
  if (known != nullptr && !first_outcome_for(*known)) return;
  MountOutcome& outcome = outcome_of(*device.guest, device.name);
  if (known == nullptr || !known->range) identify(device, outcome);
  if (outcome.content.usage == "crypto" && !device.is_unlocked) unlock(device);
  if (outcome.content.is_file_system()) mount(device, outcome);
  if (known != nullptr) used_size_ += known->size;
}

void Appliance::unlock(const Device& device) {
  // If the command did not exist, guestfish would take the passphrase for its next command.
  guestfish_.run({"help", "cryptsetup-open"});
  const std::string mapping = fmt::format("unlocked{}", ++unlocked_count_);
  // The bar makes room for a prompt.
  progress_.reset();
  keyring_.unlock(device.name, [&](ConstBytes passphrase) {
    if (as_text(passphrase).find_first_of(std::string_view("\n\0", 2)) != std::string_view::npos)
      return false;
    try {
      guestfish_.run({"cryptsetup-open", device.path, mapping}, passphrase);
      return true;
    } catch (const Guestfish::Refusal& refusal) {
      if (std::strstr(refusal.what(), "No key available") == nullptr) throw;
      progress_.reset();
      return false;
    }
  });
  waiting_.push_back({.guest = device.guest,
                      .path = "/dev/mapper/" + mapping,
                      .name = device.name,
                      .is_unlocked = true});
  guestfish_.run({"lvm-scan", "true"});
  add_stacked_devices(*device.guest);
}

void Appliance::mount(const Device& device, MountOutcome& outcome) {
  // The VM has ntfsrecover, but libguestfs has no command for it.
  const auto recover = [&](const std::string& flags) -> std::optional<std::string> {
    try {
      guestfish_.run(
          {"debug", "sh", fmt::format("ntfsrecover {} {} >&2", flags, shell_word(device.path))});
      return std::nullopt;
    } catch (const Guestfish::Refusal& refusal) {
      return refusal.what();
    }
  };
  if (outcome.content.type == "ntfs" && outcome.note.empty())
    outcome.note = replay_ntfs_log(recover);
  for (const MountOrder& order : mount_orders_for(*device.guest, outcome, options_)) {
    std::filesystem::path path = "/";
    for (const std::filesystem::path& name : order.directory.parent_path()) {
      path /= name;
      if (directories_.insert(path).second) guestfish_.run({"mkmountpoint", path});
    }
    path /= order.directory.filename();
    guestfish_.run({"mkmountpoint", path});
    try {
      guestfish_.run({"mount-vfs", order.options, outcome.content.type, device.path, path});
    } catch (const Guestfish::Refusal&) {
      guestfish_.run({"rmmountpoint", path});
      throw;
    }
  }
  outcome.is_mounted = true;
  outcome.driver_directory = "/sysroot" / device.guest->directory / outcome.name;
}

}  // namespace diskport
