#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

// Returns the fields of each line of a table such as /proc/self/mountinfo, or nothing if it cannot
// be read.
std::vector<std::vector<std::string>> rows_of(const std::filesystem::path& table);

// Whether a process has been killed or is exiting. It keeps its files until its last thread has
// left the kernel, which may be in the middle of a long sync.
bool is_dying(pid_t process);

}  // namespace diskport
