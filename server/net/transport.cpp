#include "server/net/transport.h"

#include "io/base/error.h"

namespace diskport {

Task<bool> Transport::try_receive(Bytes into) {
  const size_t got = co_await receive_some(into);
  if (got == 0) co_return false;
  co_await receive(into.subspan(got));
  co_return true;
}

Task<> Transport::receive(Bytes into) {
  while (!into.empty()) {
    const size_t got = co_await receive_some(into);
    if (got == 0) fail(ECONNRESET, "the connection ended in the middle of a message");
    into = into.subspan(got);
  }
}

Task<> Transport::send_bytes(ConstBytes bytes) {
  iovec fragment = as_iovec(bytes);
  co_await send(std::span(&fragment, 1), More::kNo);
}

}  // namespace diskport
