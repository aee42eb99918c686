#pragma once

#include <filesystem>
#include <memory>

#include "io/local/host_file.h"

namespace diskport {

// A private file in `directory` that has no name, so it is gone however the process ends.
// It is never synced. `remedy` is for the error. May block.
std::shared_ptr<HostFile> make_scratch_file(const std::filesystem::path& directory,
                                            std::string_view remedy);

// $TMPDIR, or else `fallback`. /var/tmp, unlike /tmp, is rarely in memory.
std::filesystem::path scratch_directory(const char* fallback = "/var/tmp");

// For data that fits in memory if it must: tries scratch_directory(), /tmp and memory in turn.
std::shared_ptr<HostFile> make_scratch_file_anywhere();

}  // namespace diskport
