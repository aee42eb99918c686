// How `diskport reload` asks a server for a reload and learns the result, which a signal cannot
// carry. The server listens on an abstract Unix socket that is named after its process ID.
// Connecting is the request, and the answer is all that the server sends before it closes.
#pragma once

#include <optional>
#include <string>

#include "server/net/listener.h"

namespace diskport {

struct ReloadResult {
  std::vector<std::string> errors;  // This is empty after a complete success.
  std::vector<std::string> warnings;
};

// Returns null, with a warning, if the socket cannot be opened.
std::unique_ptr<Listener> listen_for_reload_requests();
// Whether the client is root or this process's user, as it would have to be to send SIGHUP.
bool may_request_reload(const UniqueFd& client);
// This never waits, and a client that has gone is no error.
void send_reload_result(const UniqueFd& client, const ReloadResult& result);

// Waits for the result of a reload. Returns nothing if the process does not listen for requests.
std::optional<ReloadResult> request_reload(pid_t server);

}  // namespace diskport
