#pragma once

#include "io/base/buffer.h"
#include "server/nbd/protocol.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// What a client has sent, received many requests at a time.
class RequestReader {
 public:
  explicit RequestReader(Transport& transport) : transport_(transport), buffer_(kCapacity) {}

  bool has_request() const { return unread_.size() >= sizeof(Request); }
  // Receives until has_request(). False at the end of the stream.
  Task<bool> await_request();
  Request take_request();

  // For the payload of a write.
  Task<> take(Bytes into);
  Task<> skip(uint64_t length);

 private:
  static constexpr size_t kCapacity = 32 * kKiB;

  Task<bool> refill(size_t max_length = kCapacity);

  Transport& transport_;
  Buffer buffer_;
  Bytes unread_;
  bool follows_large_payload_ = false;
};

}  // namespace diskport::nbd
