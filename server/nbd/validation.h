#pragma once

#include <optional>

#include "server/nbd/request.h"
#include "server/nbd/session.h"

namespace diskport::nbd {

// The error with which to answer an invalid request.
struct Refusal {
  Status status;
  std::string_view reason;
};

// Whether this is a block status request with a payload of the right size for a length and some of
// the session's context IDs. The caller receives such a payload before it calls validate().
bool names_contexts(const Request& request, const Session& session);

// Returns why the request must be refused, or nothing if it is valid. This is the only check of a
// request's flags, range and permissions: the code that executes it relies on them. The caller
// handles NBD_CMD_DISC. `context_ids` are those from the payload of a block status request.
std::optional<Refusal> validate(const Request& request, const Session& session,
                                std::span<const Be32> context_ids = {});

// Returns the protocol's closest error to an errno value with which a valid request has failed.
Status status_for(int error, const Request& request);

// Returns the name used in logs and metrics, or "unknown".
std::string_view name_of(Command command);

}  // namespace diskport::nbd
