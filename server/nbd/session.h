#pragma once

#include "server/exports/export.h"
#include "server/nbd/meta_context.h"
#include "server/nbd/protocol.h"

namespace diskport::nbd {

// The result of negotiation, which applies to the rest of the connection.
struct Session {
  Export target;
  Framing framing = Framing::kSimple;
  std::vector<MetaContext> contexts;  // a context's ID is its index
};

}  // namespace diskport::nbd
