#pragma once

#include <algorithm>
#include <filesystem>
#include <string>
#include <vector>

#include "io/base/proc_table.h"

namespace diskport {

struct Mount {
  std::string device;  // Its major and minor numbers, as in "43:0".
  std::string source;
  std::filesystem::path point;
  std::string process;  // The process whose table it is from.
};

// `process` is a process ID or "self". A mount that covers another comes after it.
inline std::vector<Mount> mounts_seen_by(const std::string& process) {
  std::vector<Mount> mounts;
  for (const auto& row : rows_of("/proc/" + process + "/mountinfo")) {
    // The row is: ID, parent, device, root, mount point, ..., "-", type, source, options.
    const auto separator = std::ranges::find(row, "-");
    if (separator - row.begin() < 5 || row.end() - separator < 3) continue;
    mounts.push_back({row[2], separator[2], row[4], process});
  }
  return mounts;
}

}  // namespace diskport
