#include "server/nbd/handshake.h"

#include "io/base/error.h"

namespace diskport::nbd {
namespace {

Task<> discard_input(Transport& transport, uint64_t length) {
  const Buffer discarded(4 * kKiB);
  for (; length > 0; length -= std::min(length, discarded.size())) {
    co_await transport.receive(discarded.bytes().first(std::min(length, discarded.size())));
  }
}

}  // namespace

Task<std::optional<Session>> handshake(HandshakePeer& client, Negotiator::Policy policy) {
  const Greeting greeting;
  co_await client.transport().send_bytes(bytes_of(greeting));
  Be32 client_flags{};
  bool received = co_await client.transport().try_receive(writable_bytes_of(client_flags));
  if (!received) co_return std::nullopt;

  Negotiator negotiator(client, policy, client_flags);
  for (;;) {
    Transport& transport = client.transport();
    OptionHeader header;
    received = co_await transport.try_receive(writable_bytes_of(header));
    if (!received) co_return std::nullopt;
    if (header.magic != kOptionMagic) fail(EPROTO, "an option has the wrong magic number");
    const auto option = static_cast<Option>(header.option.value());

    if (header.length > Negotiator::kMaxOptionLength) {
      const Negotiator::Answer refusal = negotiator.answer_oversized(option);
      co_await transport.send_bytes(refusal.bytes);
      if (header.length > kMaxPayload)
        fail(EPROTO, "an option has {} bytes", header.length.value());
      co_await discard_input(transport, header.length);
      continue;
    }
    ByteVector data(header.length);
    co_await transport.receive(data);
    const Negotiator::Answer answer = co_await negotiator.answer(option, data);
    if (answer.next == Negotiator::Answer::kClose) {
      // A client may disconnect without waiting for this reply, so a failure is ignored.
      co_await failure_of(transport.send_bytes(answer.bytes));
      co_return std::nullopt;
    }
    co_await transport.send_bytes(answer.bytes);
    if (answer.next == Negotiator::Answer::kTransmit) co_return negotiator.take_session();
    if (answer.next == Negotiator::Answer::kStartTls) co_await client.start_tls();
  }
}

}  // namespace diskport::nbd
