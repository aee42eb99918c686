// From a name that the user gave to the storage that it stands for. These calls may block, but none
// of them contacts a remote server.
#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"
#include "io/remote/storage_name.h"

namespace diskport {

// Whether the name is that of remote storage. It is not if a local file has that name.
bool names_remote(const StorageName& name);

// Fails if there is no local file of that name, and it is not a valid remote one either.
LocationPtr locate(const StorageName& name, const RemoteOptions& options = {});

// Takes the name for a remote one, whatever local files there are.
LocationPtr locate_remote(const StorageName& name, const RemoteOptions& options, NamedBy named_by);

// Fails if locate() does, or it is a local directory without a manifest.
std::string canonical_name_of_file(const StorageName& name);

// False also if there is nothing of that name, and for a local directory that has a manifest.
bool names_directory(const StorageName& name);

// Returns the name without its directory, or what a remote name has in place of that. It has no
// credentials.
std::string base_name_of(const StorageName& name);

}  // namespace diskport
