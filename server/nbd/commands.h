// Executes requests on an export. Every request given to these functions must have passed
// validate().
#pragma once

#include "server/nbd/reply.h"
#include "server/nbd/session.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// Returns the memory to budget for executing a request and holding its reply.
uint64_t memory_cost(const Request& request);

// What the requests of one connection are executed with.
struct CommandContext {
  const Session& session;
  const Transport& transport;              // A long request ends early once this has been aborted.
  PipePool* pipes = nullptr;               // This is null if the transport cannot splice.
  ChangeOrder::Client* changes = nullptr;  // This is null if the client may not write.
};

// Executes the request and fills `reply`, or throws. `data` is the payload of a write, or the
// context IDs that a block status request has named.
// REQUIRES: the request is not NBD_CMD_DISC, and the arguments outlive the task.
Task<> execute(const CommandContext& context, const Request& request, ConstBytes data,
               Reply& reply);

// Writes all or part of a write request's payload, which begins `skip` bytes into that.
Task<> write_data(const CommandContext& context, const Request& request, uint64_t skip,
                  ConstBytes data);
// Completes a request that has changed the disk: flushes if the FUA flag or the cache mode requires
// it, and then sets `reply` to success.
Task<> finish_change(const Export& target, const Request& request, Reply& reply);

// Converts an offset in the export to an offset in its disk.
inline GuestOffset disk_offset(const Export& target, uint64_t offset) {
  return GuestOffset(target.options.offset + offset);
}

}  // namespace diskport::nbd
