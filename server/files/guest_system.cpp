#include "server/files/guest_system.h"

#include <unistd.h>
#include <set>
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/exports/export_source.h"
#include "server/files/fstab.h"

namespace diskport {
namespace {

constexpr size_t kMaxFstabSize = 1 * kMiB;

bool has_drive_letter(std::string_view path) {
  return path.size() >= 2 && std::isalpha(static_cast<uint8_t>(path[0])) != 0 && path[1] == ':';
}

bool has_file(const GuestTree& tree, const std::string& path) {
  try {
    tree.find(path, GuestTree::LastLink::kKeep);
    return true;
  } catch (const NoSuchFile&) {
    return false;
  }
}

// Returns "" if there is no such file.
std::string table_at(const GuestTree& tree, const std::string& path) {
  if (!has_file(tree, path)) return "";
  const GuestFile file = tree.find(path);
  if (!file.is_regular() || std::cmp_greater(file.status.st_size, kMaxFstabSize))
    fail(EINVAL, "{}: it is not a file of at most {}", path, human_size(kMaxFstabSize));
  const UniqueFd input = GuestTree::open(file);
  std::string text(file.status.st_size, 0);
  for (size_t done = 0; done < text.size();) {
    const ssize_t got = read(input.get(), text.data() + done, text.size() - done);
    if (got <= 0) fail_system(got < 0 ? errno : EIO, "{}: cannot read it", path);
    done += got;
  }
  return text;
}

Fstab fstab_of(const GuestTree& tree, const MountedGuest& guest) {
  return {table_at(tree, "/etc/fstab"), table_at(tree, "/etc/crypttab"), guest.volumes,
          *tree.root().volume};
}

GuestTree top_of(const MountedGuest& guest, const MountOutcome& volume) {
  return {volume, guest.directory / volume.name};
}

// Returns what the guest gets if it mounts the volume with no options.
GuestTree default_of(const MountedGuest& guest, const MountOutcome& volume) {
  if (volume.content.type != "btrfs") return top_of(guest, volume);
  return {volume, guest.directory / kDefaultSubvolumes / volume.name};
}

// Follows a guest's fstab.
class MountFollower {
 public:
  MountFollower(GuestTree& tree, const MountedGuest& guest)
      : tree_(tree), guest_(guest), fstab_(fstab_of(tree, guest)) {}

  // The binds come last, since a link may lead their source into any other mount.
  void follow_all() {
    for (const bool is_bind : {false, true}) {
      for (const FstabEntry& entry : fstab_.entries()) {
        if (entry.is_bind() == is_bind) follow_in_order(entry);
      }
    }
  }

 private:
  // NOLINTNEXTLINE(misc-no-recursion): each entry is begun once, and their number is limited
  void follow_in_order(const FstabEntry& entry) {
    if (entry.is_volatile() || !begun_.insert(&entry).second) return;
    for (const FstabEntry& other : fstab_.entries()) {
      if (entry.rests_on(other)) follow_in_order(other);
    }
    try {
      follow(entry);
    } catch (const Error& error) {
      log::debug("{}: not mounted: {}", entry.directory, error.what());
    }
  }

  // What is hidden below a mount point must not pass for the files that the guest sees there.
  void follow(const FstabEntry& entry) {
    try {
      tree_.mount(entry.directory, source_of(entry));
      if (entry.option("rbind")) tree_.repeat_mounts(entry.device, entry.directory);
    } catch (const Error& error) {
      if (entry.option("noauto") && !entry.option("x-systemd.automount")) throw;
      const Message& reason = error.message();
      tree_.bar(
          entry.directory,
          Message::of("{}: the guest mounts {} there, but {}{}; {}", entry.directory, entry.device,
                      reason.file.empty() ? "" : reason.file + ": ", reason.cause,
                      reason.remedy.empty() ? "`diskport mount` shows each volume as it is"
                                            : reason.remedy));
    }
  }

  GuestFile source_of(const FstabEntry& entry) const {
    if (entry.is_bind()) return tree_.find(entry.device);
    const std::vector<const MountOutcome*> volumes = fstab_.volumes_for(entry);
    if (volumes.empty()) fail(ENODEV, "that is not known to be on these disks");
    const MountOutcome& volume = *volumes.front();
    if (volumes.size() > 1) fail(ENODEV, "that may be {} or {}", volume.name, volumes[1]->name);
    if (!volume.is_mounted) fail(ENODEV, "{} is not mounted ({})", volume.name, volume.note);
    if (volume.content.type != "btrfs") return top_of(guest_, volume).root();
    if (const auto subvolume = entry.option("subvol"))
      return top_of(guest_, volume).find(*subvolume);
    if (const auto id = entry.option("subvolid"); id && id != "5")
      fail(ENOTSUP, "its subvolume has only a number");
    return (entry.option("subvolid") ? top_of : default_of)(guest_, volume).root();
  }

  GuestTree& tree_;
  const MountedGuest& guest_;
  const Fstab fstab_;
  std::set<const FstabEntry*> begun_;
};

// A directory that may be the root of a system.
struct SystemRoot {
  // A copy of a system has an fstab that names some other place as the root.
  enum Rank : uint8_t { kNone, kCopy, kPossible, kCertain };

  std::string name;  // This is what --volume takes.
  GuestTree tree;
  Rank rank = kNone;
};

// `subvolume` is empty for what the guest gets by default.
SystemRoot::Rank rank_of(const GuestTree& tree, const MountedGuest& guest,
                         const std::string& subvolume) {
  if (tree.root().is_on_windows_volume()) {
    if (has_file(tree, "/Windows/System32") && has_file(tree, "/Users"))
      return SystemRoot::kCertain;
    return has_file(tree, "/Windows") || has_file(tree, "/Users") ? SystemRoot::kPossible
                                                                  : SystemRoot::kNone;
  }
  if (!has_file(tree, "/etc/fstab") && !has_file(tree, "/etc/os-release")) return SystemRoot::kNone;
  const Fstab fstab = fstab_of(tree, guest);
  const FstabEntry* entry = fstab.root_entry();
  if (entry == nullptr) return subvolume.empty() ? SystemRoot::kPossible : SystemRoot::kCopy;
  const MountOutcome* own = tree.root().volume;
  const std::vector<const MountOutcome*> named = fstab.volumes_for(*entry);
  const std::string named_subvolume = entry->option("subvol").value_or("");
  if (split(named_subvolume, "/") != split(subvolume, "/") ||
      (!named.empty() && named.front() != own))
    return SystemRoot::kCopy;
  return named.empty() ? SystemRoot::kPossible : SystemRoot::kCertain;
}

std::vector<SystemRoot> roots_in(const MountedGuest& guest, const MountOutcome& volume) {
  std::vector<SystemRoot> roots;
  const auto consider = [&](const std::string& subvolume, const auto& open) {
    try {
      roots.push_back({join_names(volume.name, subvolume), open(), SystemRoot::kPossible});
      roots.back().rank = rank_of(roots.back().tree, guest, subvolume);
    } catch (const Error& error) {
      log::debug("{}: {}", volume.name, error.what());
    }
  };
  consider("", [&] { return default_of(guest, volume); });
  if (volume.content.type != "btrfs") return roots;
  const GuestTree top = top_of(guest, volume);
  for (const std::string& name : top.names_in(top.root())) {
    consider(name, [&] {
      if (!top.entry_of(top.root(), name).is_directory()) fail(ENOTDIR, "{} is no subvolume", name);
      return top.below(name);
    });
  }
  return roots;
}

// Returns those of the highest rank, or none if that is below `least`.
std::vector<SystemRoot> likeliest_of(std::vector<SystemRoot> roots, SystemRoot::Rank least) {
  for (const SystemRoot& root : roots) least = std::max(least, root.rank);
  std::erase_if(roots, [&](const SystemRoot& root) { return root.rank < least; });
  return roots;
}

std::string list_volumes(const MountedGuest& guest) {
  std::vector<std::string> names;
  for (const MountOutcome& volume : guest.volumes) {
    if (volume.is_mounted)
      names.push_back(shell_word(volume.name));
    else if (volume.may_hold_files)
      names.push_back(fmt::format("{} (not mounted: {})", shell_word(volume.name), volume.note));
  }
  if (names.empty()) fail(ENODEV, "it has no file system; `diskport volumes` shows what it has");
  return fmt::format("{}", fmt::join(names, ", "));
}

GuestTree chosen_root(const MountedGuest& guest, const std::string& name) {
  for (const MountOutcome& volume : guest.volumes) {
    if (name != volume.name &&
        (volume.content.type != "btrfs" || !name.starts_with(volume.name + "/")))
      continue;
    if (!volume.is_mounted) fail(ENODEV, "{} is not mounted: {}", volume.name, volume.note);
    if (name != volume.name) return top_of(guest, volume).below(name.substr(volume.name.size()));
    std::vector<SystemRoot> roots = likeliest_of(roots_in(guest, volume), SystemRoot::kCopy);
    return roots.size() == 1 ? roots.front().tree : top_of(guest, volume);
  }
  fail(ENODEV, "it has no volume {}; its volumes are {}", name, list_volumes(guest));
}

GuestTree found_root(const MountedGuest& guest, bool prefers_windows) {
  std::vector<SystemRoot> preferred;
  std::vector<SystemRoot> others;
  for (const MountOutcome& volume : guest.volumes) {
    if (!volume.is_mounted) continue;
    for (SystemRoot& root : roots_in(guest, volume))
      (root.tree.root().is_on_windows_volume() == prefers_windows ? preferred : others)
          .push_back(std::move(root));
  }
  std::vector<SystemRoot> roots = likeliest_of(std::move(preferred), SystemRoot::kPossible);
  if (roots.empty()) roots = likeliest_of(std::move(others), SystemRoot::kPossible);
  // The true root may be one that cannot be mounted, and the one that is found a copy of it.
  const auto is_closed = [](const MountOutcome& volume) {
    return volume.may_hold_files && !volume.is_mounted;
  };
  if (!roots.empty() && roots.front().rank != SystemRoot::kCertain &&
      std::ranges::any_of(guest.volumes, is_closed))
    roots.clear();
  if (roots.size() == 1) return roots.front().tree;
  if (!roots.empty()) {
    std::vector<std::string> names;
    std::ranges::transform(roots, std::back_inserter(names),
                           [](const SystemRoot& root) { return shell_word(root.name); });
    fail(EINVAL, "it has several systems; choose with --volume among {}", fmt::join(names, ", "));
  }
  const auto only = std::ranges::find_if(guest.volumes, &MountOutcome::may_hold_files);
  if (std::ranges::count_if(guest.volumes, &MountOutcome::may_hold_files) == 1)
    return chosen_root(guest, only->name);
  fail(ENODEV, "no system is found in it; choose with --volume among {}", list_volumes(guest));
}

}  // namespace

GuestSystem::GuestSystem(const MountedGuest& guest, const std::string& volume,
                         std::string_view first_path)
    : tree_(volume.empty() ? found_root(guest, has_drive_letter(first_path))
                           : chosen_root(guest, volume)),
      is_chosen_(!volume.empty()) {
  for (const MountOutcome& each : guest.volumes) {
    // No fstab tells where the datasets of ZFS belong.
    if ((each.is_mounted || each.content.type == kZfsMember) && !each.note.empty())
      log::warning("{}: {}: {}", guest.source, each.name, each.note);
  }
  try {
    if (!tree_.root().is_on_windows_volume()) MountFollower(tree_, guest).follow_all();
  } catch (const Error& error) {
    if (!is_chosen_)
      fail(EINVAL, "{}; choose a file system with --volume among {}",
           error.message().without_remedy().text(), list_volumes(guest));
    log::warning("{}: {}, so no other volume is shown in this one", guest.source,
                 error.message().without_remedy().text());
  }
}

std::string GuestSystem::path_for(std::string typed) const {
  if (typed.empty()) fail(EINVAL, "a PATH is empty; give / for the root");
  if (!tree_.root().is_on_windows_volume()) return typed;
  std::ranges::replace(typed, '\\', '/');
  if (!has_drive_letter(typed)) return typed;
  if (typed.size() > 2 && typed[2] != '/')
    fail(EINVAL, "{}: a slash is missing; put a path with backslashes in single quotes", typed);
  if (!is_chosen_ && std::tolower(typed[0]) != 'c')
    fail(EINVAL, "{}: only the drive C: is known; choose another one with --volume", typed);
  return "/" + typed.substr(2);
}

}  // namespace diskport
