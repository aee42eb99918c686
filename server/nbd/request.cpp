#include "server/nbd/request.h"

#include "io/base/error.h"

namespace diskport::nbd {
namespace {

// A payload that is too long is skipped and refused. With a 64-bit length, skipping might never
// end.
constexpr uint64_t kMaxSkippedPayload = 2 * uint64_t{kMaxPayload};

template <typename Header>
Request parse_header(ConstBytes bytes, uint32_t magic) {
  Header header;
  copy_bytes(bytes, writable_bytes_of(header));
  if (header.magic != magic) fail(EPROTO, "a request has the wrong magic number");
  Request request{header.flags, header.type, header.cookie, header.offset, header.length};
  if (request.command() == Command::kWrite) request.payload_length = request.length;
  return request;
}

}  // namespace

Request parse_request(ConstBytes header, Framing framing) {
  if (framing != Framing::kExtended)
    return parse_header<CompactRequestHeader>(header, kCompactRequestMagic);
  // A write has a payload even if it lacks the flag that says so. Otherwise its data would be taken
  // for requests.
  Request request = parse_header<ExtendedHeader>(header, kExtendedRequestMagic);
  if (request.has(kPayloadLength)) request.payload_length = request.length;
  if (request.payload_length > kMaxSkippedPayload)
    fail(EPROTO, "a request has a payload of {} bytes, and the limit is 32 MiB", request.length);
  return request;
}

}  // namespace diskport::nbd
