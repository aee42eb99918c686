// Reads information on block devices from /sys. A device is given by its path in /dev.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace diskport {

// Returns the first line of an attribute such as "ro" or "dm/name", or "" if there is none.
std::string block_attribute(const std::filesystem::path& device, const std::string& name);

// Returns N for "nbdN", and otherwise nothing.
std::optional<unsigned> index_in_device_name(const std::string& node);
// Does the same for a path that the user gave, which may be a link to the device.
std::optional<unsigned> device_index_of(const std::filesystem::path& path);
// Returns N for each /dev/nbdN that the kernel has, in order.
std::vector<unsigned> nbd_device_indexes();

// Returns the device's partitions, in the order of their numbers.
std::vector<std::filesystem::path> partition_paths(const std::filesystem::path& device);

// Returns the device-mapper, RAID and loop devices that are built directly on this one.
std::vector<std::filesystem::path> devices_on_top_of(const std::filesystem::path& device);

// Returns the entries of a directory, or as many of them as can be read.
std::vector<std::filesystem::path> entries_of(const std::filesystem::path& directory);

}  // namespace diskport
