#include "cli/attach_hints.h"

#include <fmt/core.h>

#include "io/base/text.h"
#include "server/attach/mount_options.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

class Hints {
 public:
  explicit Hints(bool is_writable) : is_writable_(is_writable) {}

  void add_device(const fs::path& device, const Volume& volume) {
    describe(device.native(), volume);
    const VolumeContent& content = volume.content;
    if (!is_mountable_type(content.type)) return;
    if (content.has_external_journal) return comment("  Its journal is on another device.");
    if (content.type == "btrfs" && access(("/sys/fs/btrfs/" + content.uuid).c_str(), F_OK) == 0)
      return comment(
          "  Do not mount it: a btrfs with the same ID is mounted, and both could be damaged.");
    // A read-only device cannot take a replay, and skipping it would hide the newest files.
    if (!is_writable_ && content.needs_replay)
      return comment(
          "  Its journal may hold the newest files. To mount it, attach with --snapshot.");
    // Only a search of its whole log would tell. The kernel does that, and refuses an unclean one.
    if (!is_writable_ && content.type == "xfs")
      comment("  If this fails, its journal needs a replay. Then attach with --snapshot.");
    const std::string options = fmt::format("{}{},nosymfollow", is_writable_ ? "" : "ro,",
                                            guest_mount_options(content.type));
    text_ += fmt::format("mount -o {},X-mount.mkdir {} /mnt/{}\n", options, device.native(),
                         device.filename().native());
  }

  void add_group(const VolumeGroup& group) {
    for (const Volume& volume : group.volumes) describe(shell_word(volume.name), volume);
  }

  std::string finish(const VolumeTree& volumes, const fs::path& device, const std::string& source) {
    if (std::ranges::any_of(volumes.volumes(),
                            [](const Volume* each) { return each->content.is_physical_volume(); }))
      comment(
          "LVM would mix these volumes up with those of this host. Attach one by itself with "
          "--volume NAME.");
    comment(fmt::format(
        "For all file systems at once, with their journals replayed: diskport mount {} DIR",
        shell_word(source)));
    comment(fmt::format("When done, unmount and run: diskport detach {}", device.native()));
    return std::move(text_);
  }

 private:
  void comment(std::string_view line) { text_ += fmt::format("# {}\n", line); }

  void describe(std::string_view name, const Volume& volume) {
    const VolumeContent& content = volume.content;
    std::string line = fmt::format("{}: {}, {}", name, human_size(volume.size),
                                   !content.type.empty() ? content.type
                                   : volume.range        ? "no known file system"
                                                         : shell_word(volume.layout));
    if (!content.label.empty()) line += ", label " + shell_word(content.label);
    if (!volume.group.empty()) line += ", in the volume group " + shell_word(volume.group);
    comment(line);
  }

  const bool is_writable_;
  std::string text_;
};

}  // namespace

std::string hints_for(const VolumeTree& volumes, const fs::path& device, bool is_writable,
                      const std::string& source) {
  Hints hints(is_writable);
  for (const DiskLayout& disk : volumes.disks) {
    if (disk.table_type.empty()) hints.add_device(device, disk.whole);
    for (const Volume& partition : disk.partitions)
      hints.add_device(device.native() + fs::path(partition.name).filename().native(), partition);
  }
  for (const VolumeGroup& group : volumes.groups) hints.add_group(group);
  return hints.finish(volumes, device, source);
}

void hint_at_other_ways(const std::vector<std::string>& serve_arguments, const std::string& part) {
  std::string words;
  for (const std::string& argument : serve_arguments) words += shell_word(argument) + " ";
  fmt::print(stderr,
             "To reach its files without root or the module: diskport mount {} DIR\n"
             "Or use nbdfuse (package libnbd-bin), which makes the disk the file disk/nbd:\n"
             "  mkdir -p disk && diskport serve {}--run 'nbdfuse disk "
             "\"nbd+unix:///{}?socket=$unixsocket\"' &\n"
             "When done: fusermount3 -u disk\n",
             shell_word(serve_arguments.back()), words, percent_encoded(part));
}

}  // namespace diskport
