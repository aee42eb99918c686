// Who could still write through a block device. These may block.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

struct Holder {
  std::string name;
  std::string release_command;  // empty if none is known
  // A mount point in this process's namespace, for a file system that has one.
  std::filesystem::path mount_point{};
};

// `id` is a process ID or "self". Returns "" if there is no such process.
std::string name_of_process(const std::string& id);

// Which of the processes that have a device open count as holders.
enum class Openers : uint8_t { kWriters, kAll };

// The file systems, swap areas, stacked devices and processes on a device and on its
// partitions. Each comes before those that it keeps from being released. The device is not opened.
std::vector<Holder> find_holders(const std::filesystem::path& device,
                                 Openers openers = Openers::kWriters);

// For a device that is held though find_holders() has found nothing.
inline Holder unknown_holder() {
  return {"a program that has claimed it, or a file system that was unmounted lazily", ""};
}

// "it is in use by A, B; release it with `X && Y`".
std::string explain_holders(const std::vector<Holder>& holders);

}  // namespace diskport
