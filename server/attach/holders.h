// Finds the holders of a block device, which are whatever could still write through it. These
// functions may block.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

struct Holder {
  std::string name;
  std::string release_command;  // empty if none is known
  // The mount point, if this is a file system that is mounted in this process's namespace.
  std::filesystem::path mount_point{};
};

// Which of the processes that have a device open count as holders.
enum class Openers : uint8_t { kWriters, kAll };

// Returns the file systems, swap areas, stacked devices and processes that use a device or its
// partitions, in the order in which they must be released. It does not open the device.
std::vector<Holder> find_holders(const std::filesystem::path& device,
                                 Openers openers = Openers::kWriters);

// Describes the holder of a device that is busy although find_holders() has found nothing.
inline Holder unknown_holder() {
  return {"a program that has claimed it, or a file system that was unmounted lazily", ""};
}

// Returns text such as "it is in use by A, B; release it with `X && Y`".
std::string explain_holders(const std::vector<Holder>& holders);

}  // namespace diskport
