// From a name that the user gave to the storage that it stands for. These calls may block, but none
// of them contacts a remote server.
#pragma once

#include "io/file/location.h"
#include "io/remote/remote_options.h"

namespace diskport {

// Whether the name is that of remote storage. It is not if a local file has that name.
bool names_remote(const std::string& name);

// Fails if there is no local file of that name, and it is not a valid remote one either.
LocationPtr locate(const std::string& name, const RemoteOptions& options = {});

// Takes the name for a remote one, whatever local files there are.
// REQUIRES: protocol_of(url) has a value.
LocationPtr locate_remote(const std::string& url, const RemoteOptions& options, NamedBy named_by);

// Fails if locate() does, or it is a local directory without a manifest.
std::string canonical_name_of_file(const std::string& name);

// False also if there is nothing of that name, and for a local directory that has a manifest.
bool names_directory(const std::string& name);

// Returns the name without its directory, or what a remote name has in place of that. It has no
// credentials.
std::string base_name_of(const std::string& name);

}  // namespace diskport
