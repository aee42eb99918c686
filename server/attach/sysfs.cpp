#include "server/attach/sysfs.h"

#include <algorithm>
#include <charconv>
#include <fstream>

namespace diskport {
namespace {

namespace fs = std::filesystem;

fs::path sysfs_path(const fs::path& device) { return "/sys/class/block" / device.filename(); }

}  // namespace

std::vector<fs::path> entries_of(const fs::path& directory) {
  std::vector<fs::path> entries;
  std::error_code error;
  for (fs::directory_iterator next(directory, error); !error && next != fs::end(next);
       next.increment(error)) {
    entries.push_back(next->path());
  }
  return entries;
}

std::string block_attribute(const fs::path& device, const std::string& name) {
  std::ifstream file(sysfs_path(device) / name);
  std::string line;
  std::getline(file, line);
  return line;
}

std::optional<unsigned> index_in_device_name(const std::string& node) {
  constexpr std::string_view kPrefix = "nbd";
  if (!node.starts_with(kPrefix)) return std::nullopt;
  unsigned index = 0;
  const char* end = node.data() + node.size();
  const auto parsed = std::from_chars(node.data() + kPrefix.size(), end, index);
  if (parsed.ec != std::errc() || parsed.ptr != end || index > INT32_MAX) return std::nullopt;
  return index;
}

std::optional<unsigned> device_index_of(const fs::path& path) {
  std::error_code ignored;
  if (fs::is_regular_file(path, ignored)) return std::nullopt;
  return index_in_device_name(fs::weakly_canonical(path, ignored).filename());
}

std::vector<unsigned> nbd_device_indexes() {
  std::vector<unsigned> indexes;
  for (const fs::path& entry : entries_of("/sys/block")) {
    if (const std::optional<unsigned> index = index_in_device_name(entry.filename()))
      indexes.push_back(*index);
  }
  std::ranges::sort(indexes);
  return indexes;
}

std::vector<fs::path> partition_paths(const fs::path& device) {
  std::vector<fs::path> partitions;
  std::error_code ignored;
  for (const fs::path& entry : entries_of(sysfs_path(device))) {
    if (fs::exists(entry / "partition", ignored)) partitions.push_back("/dev" / entry.filename());
  }
  std::ranges::sort(partitions, {},
                    [](const fs::path& path) { return std::pair(path.native().size(), path); });
  return partitions;
}

std::vector<fs::path> devices_on_top_of(const fs::path& device) {
  std::vector<fs::path> devices;
  for (const fs::path& holder : entries_of(sysfs_path(device) / "holders")) {
    devices.push_back("/dev" / holder.filename());
  }
  // A loop device does not claim its backing device, so sysfs does not list it under "holders".
  for (const fs::path& other : entries_of("/sys/block")) {
    if (block_attribute(other, "loop/backing_file") == device)
      devices.push_back("/dev" / other.filename());
  }
  return devices;
}

}  // namespace diskport
