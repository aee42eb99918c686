// Hints on how to reach the files on a disk.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "formats/volumes/volume.h"

namespace diskport {

// Returns lines that say what is on a device and how to mount it. Each is a shell comment or a
// command, so that they can be pasted, and no text from the disk is outside quotes or a comment.
// `volumes` is the tree of that one device, and `source` the path that the user gave.
std::string hints_for(const VolumeTree& volumes, const std::filesystem::path& device,
                      bool is_writable, const std::string& source);

// Prints to stderr the ways that need neither root nor the nbd module. The last of the arguments is
// the image's path.
void hint_at_other_ways(const std::vector<std::string>& serve_arguments, const std::string& part);

}  // namespace diskport
