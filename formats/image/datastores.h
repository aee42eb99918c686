// Formats whose images are directories. Each such snapshot has a manifest, and a datastore holds
// many snapshots and their chunks.
#pragma once

#include "formats/driver/driver.h"
#include "io/file/location.h"
#include "io/remote/storage_name.h"

namespace diskport {

// Returns the name of the manifest in a subdirectory, or "" if it has none. `prefix` is empty, or
// is the subdirectory's name with a slash. May block.
std::string manifest_below(const Location& directory, const std::string& prefix);
// Returns the file that stands for a directory, such as the manifest of a snapshot, or null if
// `location` is an ordinary directory or none. May block.
LocationPtr find_manifest(const Location& location);
// Returns the directory that a file stands for, or the name itself if it is no manifest.
std::string without_manifest(const std::string& name);
// Returns the entries below a directory, but of each snapshot only the manifest. May block.
std::vector<std::string> possible_images_in(const Location& directory);
// Returns the subdirectory that holds all the images of `directory`, with a slash, or "". May
// block.
std::string content_prefix_of(const Location& directory);
// Returns the names of the snapshots, as their exports have them, or none if `directory` is no
// datastore. May block.
std::vector<std::string> snapshots_in(const Location& directory);
// If `part` starts with a snapshot of the datastore at `path`, this moves the snapshot from
// the part to the path. May block.
void descend_to_snapshot(const Location& datastore, StorageName& path, std::string& part);

// Returns the format whose manifests have this name, or null.
const Driver* driver_of_manifest(const std::string& name);

}  // namespace diskport
