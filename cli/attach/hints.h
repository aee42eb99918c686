// What to tell someone who wants at the files on a disk.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

// Has the kernel read the partition table, waits for the partitions' devices, and says on stderr
// how to mount each.
void hint_at_partitions(const std::filesystem::path& device, bool is_writable);

// The way that needs neither root nor the nbd module.
void hint_at_nbdfuse(const std::vector<std::string>& serve_arguments, const std::string& part);

}  // namespace diskport
