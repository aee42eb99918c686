#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

namespace diskport {

// Returns the fields of each line of a table such as /proc/self/mountinfo, or nothing if it cannot
// be read.
std::vector<std::vector<std::string>> rows_of(const std::filesystem::path& table);

// Returns the programs that hold a lock on the file that `fd` has open, in the form "qemu-img
// (process 12)". It sees only this host, and only root sees all of that.
std::vector<std::string> lock_holders_of(int fd);

// Whether a process has been killed or is exiting. It keeps its files until its last thread has
// left the kernel, which may be in the middle of a long sync.
bool is_dying(pid_t process);

}  // namespace diskport
