#include "cli/attach/hints.h"

#include <blkid/blkid.h>
#include <fmt/core.h>

#include <algorithm>
#include <thread>

#include "cli/attach/kernel_device.h"
#include "cli/attach/sysfs.h"
#include "io/base/c_handle.h"
#include "io/base/text.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

void wait_for_node(const fs::path& device) {
  constexpr int kMaxTries = 500;
  std::error_code ignored;
  for (int tries = 0; tries < kMaxTries && !fs::exists(device, ignored); ++tries) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

std::vector<fs::path> wait_for_partitions(const fs::path& device) {
  wait_for_node(device);
  refresh_partitions(device);
  std::vector<fs::path> partitions = partition_paths(device);
  std::ranges::for_each(partitions, wait_for_node);
  return partitions;
}

// A backup of a running VM has a journal that needs replaying, which is impossible on a read-only
// device. These mount options skip the replay.
std::string read_only_options(std::string_view type) {
  if (type == "ext3" || type == "ext4") return "ro,noload";
  if (type == "xfs") return "ro,norecovery";
  return type == "btrfs" ? "ro,rescue=nologreplay" : "ro";
}

void hint_at(const fs::path& device, bool is_writable) {
  const CHandle<blkid_struct_probe, blkid_free_probe> probe(
      blkid_new_probe_from_filename(device.c_str()));
  if (!probe) return;
  blkid_probe_set_superblocks_flags(probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE);
  blkid_do_safeprobe(probe.get());
  const auto value_of = [&](const char* name) -> std::string {
    const char* value = "";
    blkid_probe_lookup_value(probe.get(), name, &value, nullptr);
    return printable(value);
  };
  const std::string type = value_of("TYPE");
  std::string hint;
  if (value_of("USAGE") == "filesystem") {
    hint = fmt::format(": mount {}{} /mnt",
                       is_writable ? "" : "-o " + read_only_options(type) + " ", device.native());
  } else if (type == "LVM2_member") {
    hint = is_writable ? ": vgchange -ay, then mount a logical volume"
                       : ": attach with --snapshot, then vgchange -ay";
  }
  fmt::print(stderr, "  {}  {}, {}{}\n", device.native(),
             human_size(static_cast<uint64_t>(blkid_probe_get_size(probe.get()))),
             type.empty() ? "no known file system" : type, hint);
}

}  // namespace

void hint_at_partitions(const fs::path& device, bool is_writable) {
  const std::vector<fs::path> partitions = wait_for_partitions(device);
  if (partitions.empty()) hint_at(device, is_writable);
  for (const fs::path& partition : partitions) hint_at(partition, is_writable);
  fmt::print(stderr, "When done, unmount and run: diskport detach {}\n", device.native());
}

void hint_at_nbdfuse(const std::vector<std::string>& serve_arguments, const std::string& part) {
  std::string words;
  for (const std::string& argument : serve_arguments) words += shell_word(argument) + " ";
  fmt::print(stderr,
             "nbdfuse (package libnbd-bin) needs neither root nor the module. This makes the disk "
             "the file disk/nbd:\n"
             "  mkdir -p disk && diskport serve {}--run 'nbdfuse disk "
             "\"nbd+unix:///{}?socket=$unixsocket\"' &\n"
             "When done: fusermount3 -u disk\n",
             words, percent_encoded(part));
}

}  // namespace diskport
