// How commands find servers. Each server listens on an abstract Unix socket, and for each image
// that it has open for writing it takes another name, on which nothing listens. Anyone can take
// such a name, so it says only whom to ask, and never whom to believe.
#pragma once

#include <sys/socket.h>

#include <string>
#include <vector>

#include "io/base/unique_fd.h"
#include "io/file/location.h"

namespace diskport {

// Returns a listening socket.
UniqueFd listen_for_commands();
// The image is advertised for as long as the result is open.
UniqueFd advertise_image(const FileId& image);

// Returns the addresses of the servers in this network namespace, other than this process.
std::vector<std::string> control_addresses();
// Returns those that say that they are of this process.
std::vector<std::string> control_addresses_of(pid_t server);
// Returns those that advertise the image.
std::vector<std::string> control_addresses_for(const FileId& image);
// Returns a socket that blocks, or an empty one if nothing listens there. It never waits.
UniqueFd connect_to_server(const std::string& address);

// For a listener, these are the credentials that it had when it began to listen.
ucred credentials_of_peer(int socket);

}  // namespace diskport
