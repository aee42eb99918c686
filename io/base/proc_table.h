#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

// Returns the fields of each line of a table such as /proc/self/mountinfo, or nothing if it cannot
// be read.
std::vector<std::vector<std::string>> rows_of(const std::filesystem::path& table);

}  // namespace diskport
