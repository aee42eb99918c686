#pragma once

#include <optional>

#include "server/nbd/protocol.h"
#include "server/nbd/session.h"

namespace diskport::nbd {

// The error with which to answer an invalid request.
struct Refusal {
  Status status;
  std::string_view reason;
};

// Returns why the request must be refused, or nothing if it is valid. This is the only check of a
// request's flags, range and permissions: the code that executes it relies on them. The caller
// handles the magic number and NBD_CMD_DISC.
std::optional<Refusal> validate(const Request& request, const Session& session);

// Returns the protocol's closest error to an errno value with which a valid request has failed.
Status status_for(int error, const Request& request);

// Returns the name used in logs and metrics, or "unknown".
std::string_view name_of(Command command);

}  // namespace diskport::nbd
