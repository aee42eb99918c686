#include "server/control/link.h"

#include "server/net/control_address.h"

namespace diskport::control {

std::shared_ptr<Link> Link::connect(const std::string& address) {
  UniqueFd socket = connect_to_server(address);
  return socket ? std::make_shared<Link>(std::move(socket)) : nullptr;
}

Link::Link(UniqueFd socket)
    : socket_(std::move(socket)),
      peer_(credentials_of_peer(socket_.get())),
      channel_(socket_.get(), kMaxReplySize) {}

Json Link::ask(const char* kind, Json request, const Call& call) {
  request["version"] = kVersion;
  request["request"] = kind;
  const std::lock_guard lock(mutex_);
  // A server that has refused the connection has left its reason, so a failure here is not final.
  channel_.send(request, {}, call.descriptor);
  std::optional<Json> reply = channel_.receive(call.time_limit);
  for (; reply && call.progress && reply->contains("progress"); reply = channel_.receive())
    call.progress(number_in(*reply, "progress"), number_in(*reply, "total"));
  if (reply) throw_if_failure(*reply, call.file);
  if (reply &&
      std::ranges::all_of(call.payload, [&](Bytes into) { return channel_.receive_payload(into); }))
    return *reply;
  shutdown(socket_.get(), SHUT_RDWR);
  fail(
      EIO,
      "{}: the server, process {}, has stopped, has cancelled this or does not answer; see its log",
      call.file, process());
}

}  // namespace diskport::control
