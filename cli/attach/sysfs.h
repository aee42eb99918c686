// What the kernel says of block devices in /sys. A device is given by its path in /dev.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

// The first line of an attribute such as "ro" or "dm/name", or "" if there is none.
std::string block_attribute(const std::filesystem::path& device, const std::string& name);

// In the order of their numbers.
std::vector<std::filesystem::path> partition_paths(const std::filesystem::path& device);

// The devices that are built directly on this one: device-mapper, RAID and loop devices.
std::vector<std::filesystem::path> devices_on_top_of(const std::filesystem::path& device);

// The entries of a directory, or as many of them as can be read.
std::vector<std::filesystem::path> entries_of(const std::filesystem::path& directory);

}  // namespace diskport
