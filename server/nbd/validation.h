#pragma once

#include <optional>

#include "server/nbd/protocol.h"
#include "server/nbd/session.h"

namespace diskport::nbd {

struct Refusal {
  Status status;
  std::string_view reason;
};

// The one check of a request. What passes is trusted from then on.
std::optional<Refusal> validate(const Request& request, const Session& session);

// The protocol's nearest status to an errno value from carrying out a valid request.
Status status_for(int error, const Request& request);

std::string_view name_of(Command command);

}  // namespace diskport::nbd
