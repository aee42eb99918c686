#pragma once

#include <filesystem>
#include <memory>

#include "io/local/host_file.h"

namespace diskport {

// Creates a private file in `directory`. It has no name, so it disappears however the process ends,
// and it is never synced. `remedy` is added to the error message. This may block.
std::shared_ptr<HostFile> make_scratch_file(const std::filesystem::path& directory,
                                            std::string_view remedy);

// Does the same in scratch_directory().
std::shared_ptr<HostFile> make_scratch_file();

// Returns $TMPDIR if it is set, and otherwise `fallback`. The default is /var/tmp because /tmp is
// often in memory.
std::filesystem::path scratch_directory(const char* fallback = "/var/tmp");

// Tries scratch_directory(), /tmp and memory in turn. Use it only for data that would fit in
// memory.
std::shared_ptr<HostFile> make_scratch_file_anywhere();

}  // namespace diskport
