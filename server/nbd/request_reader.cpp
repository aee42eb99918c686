#include "server/nbd/request_reader.h"

#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport::nbd {

// Receives once, until the buffer holds at most `max_length` bytes. Returns false at the end of the
// stream.
Task<bool> RequestReader::refill(size_t max_length) {
  const size_t kept = unread_.size();
  DISKPORT_ASSERT(kept < max_length);
  if (kept != 0) std::memmove(buffer_.data(), unread_.data(), kept);
  const size_t got =
      co_await transport_.receive_some(buffer_.bytes().first(max_length).subspan(kept));
  unread_ = buffer_.bytes().first(kept + got);
  co_return got != 0;
}

Task<bool> RequestReader::await_request() {
  // A large write is usually followed by another. Receiving only the header lets its payload go
  // straight into its own buffer, without a copy.
  const size_t max_length =
      std::exchange(follows_large_payload_, false) ? request_header_size(framing_) : kCapacity;
  while (!has_request()) {
    const bool received = co_await refill(max_length);
    if (!received) co_return false;
  }
  co_return true;
}

Request RequestReader::take_request() {
  DISKPORT_ASSERT(has_request());
  const ConstBytes header = unread_.first(request_header_size(framing_));
  unread_ = unread_.subspan(header.size());
  Request request = parse_request(header, framing_);
  request.position = position();
  return request;
}

Task<> RequestReader::take(Bytes into) {
  follows_large_payload_ = into.size() >= kCapacity;
  for (;;) {
    const size_t buffered = std::min(unread_.size(), into.size());
    copy_bytes(unread_.first(buffered), into);
    unread_ = unread_.subspan(buffered);
    into = into.subspan(buffered);
    if (into.empty()) co_return;
    if (follows_large_payload_) break;
    const bool received = co_await refill();
    if (!received) break;
  }
  co_await transport_.receive(into);
}

Task<> RequestReader::skip(uint64_t length) {
  while (length > unread_.size()) {
    length -= std::exchange(unread_, {}).size();
    const bool received = co_await refill();
    if (!received) fail(ECONNRESET, "the connection ended in the middle of a request");
  }
  unread_ = unread_.subspan(length);
}

Task<> RequestReader::receive_to_end() {
  for (size_t got = 1; got != 0;) {
    got = co_await transport_.receive_some(buffer_.bytes());
    append(rest_of_stream_, buffer_.bytes().first(got));
  }
}

Task<bool> RequestReader::ends_with_disconnect(uint64_t payload_length) {
  append(rest_of_stream_, std::exchange(unread_, {}));
  // A reset ends the stream like any other close.
  co_await failure_of(receive_to_end());
  unread_ = rest_of_stream_;
  const size_t header_size = request_header_size(framing_);
  for (ConstBytes rest = unread_; fits(payload_length, header_size, rest.size());) {
    const Request request = parse_request(rest.subspan(payload_length, header_size), framing_);
    if (request.command() == Command::kDisconnect) co_return true;
    rest = rest.subspan(payload_length + header_size);
    payload_length = request.payload_length;
  }
  co_return false;
}

}  // namespace diskport::nbd
