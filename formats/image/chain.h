// Finding the files of a backing chain. All of these may block.
#pragma once

#include "formats/image/probe.h"

namespace diskport {

inline constexpr size_t kMaxChainDepth = 1000;

// Appends the file at `location` and then its backing files, and opens their data files. After a
// failure, `probed_files` holds those that were found.
Task<> probe_chain(const Location& location, const OpenOptions& options,
                   std::vector<ProbedFile>& probed_files);

// Does the same for a chain whose top file is already in `probed_files`.
Task<> probe_backing_files(const OpenOptions& options, std::vector<ProbedFile>& probed_files);

// Returns the whole chain, without taking a lock.
Task<std::vector<ProbedFile>> peek_at_chain(const Location& location, OpenOptions options);

// Returns the IDs of the files and of their data files.
std::vector<FileId> files_of(const std::vector<ProbedFile>& probed_files);
// Returns the files and their data files.
std::vector<LocationPtr> locations_of(const std::vector<ProbedFile>& probed_files);
bool has_secret_data(const std::vector<ProbedFile>& probed_files);

}  // namespace diskport
