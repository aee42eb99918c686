// Prints hints on how to reach the files on a disk.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

// Makes the kernel read the partition table, waits for the partitions' devices, and prints to
// stderr how to mount each.
void hint_at_partitions(const std::filesystem::path& device, bool is_writable);

// Prints to stderr how to use nbdfuse instead, which needs neither root nor the nbd module.
void hint_at_nbdfuse(const std::vector<std::string>& serve_arguments, const std::string& part);

}  // namespace diskport
