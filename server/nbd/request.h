#pragma once

#include "server/nbd/protocol.h"

namespace diskport::nbd {

// A request as the client sent it, in either kind of header. Nothing in it has been validated.
struct Request {
  Command command() const { return static_cast<Command>(type); }
  bool has(uint16_t flag) const { return (flags & flag) != 0; }
  bool is_change() const {
    return command() == Command::kWrite || command() == Command::kWriteZeroes ||
           command() == Command::kTrim;
  }

  uint16_t flags = 0;
  uint16_t type = 0;
  uint64_t cookie = 0;
  uint64_t offset = 0;
  uint64_t length = 0;          // How much of the export the request concerns.
  uint64_t payload_length = 0;  // How many bytes of the request have yet to be received.
  uint64_t position = 0;        // Where its header has ended in the connection's stream.
};

inline size_t request_header_size(Framing framing) {
  return framing == Framing::kExtended ? sizeof(ExtendedHeader) : sizeof(CompactRequestHeader);
}

// Fails if the next request cannot be found after this one, and the connection must then be closed.
// REQUIRES: `header` has request_header_size() bytes.
Request parse_request(ConstBytes header, Framing framing);

}  // namespace diskport::nbd
