#pragma once

#include "io/base/buffer.h"
#include "server/nbd/request.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// Buffers a client's input, so that one system call can receive many requests.
class RequestReader {
 public:
  RequestReader(Transport& transport, Framing framing)
      : transport_(transport), framing_(framing), buffer_(kCapacity) {}

  bool has_buffered(size_t length) const { return unread_.size() >= length; }
  ConstBytes unread() const { return unread_; }
  bool has_request() const { return has_buffered(request_header_size(framing_)); }
  // Receives until has_request() is true. Returns false if the stream ends first.
  Task<bool> await_request();
  // Fails like parse_request().
  // REQUIRES: has_request().
  Request take_request();

  // These read or discard a request's payload. They fail if the stream ends first.
  Task<> take(Bytes into);
  Task<> skip(uint64_t length);

  // Returns how far the requests and payloads have been taken, as Transport::bytes_taken() counts.
  uint64_t position() const { return transport_.bytes_taken() - unread_.size(); }
  // Returns whether an NBD_CMD_DISC follows, after `payload_length` more bytes of the current
  // request. It takes nothing, but moves the rest of the stream from the kernel's memory to its
  // own. REQUIRES: the client has hung up, and this has not been called before.
  Task<bool> ends_with_disconnect(uint64_t payload_length);

 private:
  static constexpr size_t kCapacity = 32 * kKiB;

  Task<bool> refill(size_t max_length = kCapacity);
  Task<> receive_to_end();

  Transport& transport_;
  const Framing framing_;
  Buffer buffer_;
  ByteVector rest_of_stream_;
  Bytes unread_;  // It is in either of the two above.
  bool follows_large_payload_ = false;
};

}  // namespace diskport::nbd
