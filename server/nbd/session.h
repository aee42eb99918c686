#pragma once

#include "server/exports/export.h"
#include "server/nbd/meta_context.h"

namespace diskport::nbd {

// What negotiation has settled for the rest of a connection.
struct Session {
  Export target;
  bool structured_replies = false;
  std::vector<MetaContext> contexts;  // a context's ID is its index
};

}  // namespace diskport::nbd
