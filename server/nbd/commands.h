// Valid requests, carried out on an export.
#pragma once

#include "server/nbd/reply.h"
#include "server/nbd/session.h"

namespace diskport::nbd {

// The most memory that carrying out a request and holding its reply can take.
uint64_t memory_cost(const Request& request);

// `data` is the payload of a write. `pipes` is null if the transport cannot splice.
Task<> execute(const Session& session, const Request& request, ConstBytes data, PipePool* pipes,
               Reply& reply);

// For a write that is carried out in parts: each part, and then what its flags ask for.
Task<> write_part(const Export& target, uint64_t offset, ConstBytes data);
Task<> finish_change(const Export& target, const Request& request, Reply& reply);

inline GuestOffset disk_offset(const Export& target, uint64_t offset) {
  return GuestOffset(target.options.offset + offset);
}

}  // namespace diskport::nbd
