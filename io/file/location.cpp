#include "io/file/location.h"

#include <unistd.h>

#include <algorithm>
#include <filesystem>

namespace diskport {

bool Permissions::is_own() const { return owner == 0 || owner == geteuid(); }

bool Permissions::has_no_reader_beyond(const Permissions& other) const {
  const bool has_group_beyond =
      (mode & S_IRGRP) != 0 && (group != other.group || (other.mode & S_IRGRP) == 0);
  return (owner == other.owner || is_own()) && !has_group_beyond && (mode & S_IROTH) == 0;
}

// These use std::filesystem::path only to take names apart. They never touch the file system.

bool is_below(const std::string& name, const std::string& directory) {
  const std::filesystem::path inner = name;
  const std::filesystem::path outer = directory;
  return std::ranges::mismatch(outer, inner).in1 == outer.end();
}

std::string directory_of(const Location& location) {
  return std::filesystem::path(location.canonical_name()).parent_path();
}

std::string suffix_of(const std::string& name) { return std::filesystem::path(name).extension(); }

}  // namespace diskport
