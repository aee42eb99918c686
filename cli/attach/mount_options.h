#pragma once

#include <string>
#include <string_view>

namespace diskport {

// Returns the options with which a guest's file system of this type should always be mounted.
inline std::string guest_mount_options(std::string_view type) {
  std::string options = "nosuid,nodev,noexec";
  // The superblock may ask for a kernel panic instead.
  if (type.starts_with("ext")) options += ",errors=remount-ro";
  // Every backup of a guest has the same UUID, and XFS would refuse the second.
  if (type == "xfs") options += ",nouuid";
  if (type == "vfat") options += ",utf8";
  return options;
}

}  // namespace diskport
