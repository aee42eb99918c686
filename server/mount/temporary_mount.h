#pragma once

#include "formats/commands/survey.h"
#include "server/mount/mounting.h"

namespace diskport {

// A process must not wait for a file system that it serves itself. So the functions here open
// images only in child processes, which end with the caller. REQUIRES: the caller is the main
// thread, and clean_up_on_interrupt() has started the only other.

// Returns the images and backups below a directory, the oldest first.
std::vector<FoundImage> backups_in(const StorageName& directory, const MountSettings& settings);

// Mounts each source in turn, for as long as the call of `visit` takes. That is also called for a
// source that has failed. Nothing is left behind, even if the process is interrupted.
void visit_mounted(std::span<const StorageName> sources, MountSettings settings,
                   const std::function<void(const MountedGuest&)>& visit);

}  // namespace diskport
