#include "server/control/endpoint.h"

#include <fcntl.h>

#include "io/async/offload.h"
#include "io/base/log.h"
#include "server/control/channel.h"
#include "server/control/session.h"
#include "server/net/control_address.h"

namespace diskport::control {
namespace {

void answer_requests(Channel& channel, Session& session, Scheduler& scheduler) {
  while (const std::optional<Json> request = channel.receive()) {
    const Session::Reply reply = scheduler.run(session.answer(*request, channel.take_descriptor()));
    if (!channel.send(reply.message, reply.payload.bytes())) return;
  }
}

}  // namespace

Endpoint::Endpoint(EventLoop& loop, Runtime& runtime, Host& host)
    : loop_(loop),
      runtime_(runtime),
      host_(host),
      listener_(std::make_unique<Listener>(listen_for_commands())) {}

void Endpoint::start() {
  acceptor_.emplace(loop_, std::move(listener_), std::bind_front(&Endpoint::admit, this));
}

// The socket does not block yet, and a refusal fits into its buffer.
void Endpoint::admit(UniqueFd socket) {
  const ucred peer = credentials_of_peer(socket.get());
  std::optional<Error> refusal;
  if (peer.uid != 0 && peer.uid != geteuid()) {
    refusal.emplace(
        EPERM,
        Message::of("only root and the server's user may give commands to process {}; use sudo",
                    getpid()));
  } else if (sockets_.size() == kMaxCommands) {
    refusal.emplace(EBUSY,
                    Message::of("its server is busy with {} commands; try later", kMaxCommands));
  }
  if (refusal) {
    Channel(socket.get(), 0).send(reply_for(*refusal));
    return;
  }
  fcntl(socket.get(), F_SETFL, 0);
  Scheduler::current().spawn(serve(std::move(socket), peer.pid));
}

Task<> Endpoint::serve(UniqueFd socket, pid_t process) {
  const auto entry = sockets_.insert(sockets_.end(), std::move(socket));
  try {
    co_await offload(threads_, [&] { converse(entry->get(), process); });
  } catch (const std::exception& error) {
    log::warning("the command with pid {} is dropped: {}", process, error.what());
  }
  sockets_.erase(entry);
  command_ended_.notify_all();
}

void Endpoint::converse(int socket, pid_t process) {
  Scheduler scheduler(runtime_);
  Channel channel(socket, kMaxRequestSize);
  Session session(
      host_, process, [socket] { shutdown(socket, SHUT_RDWR); },
      [&](const Json& progress) { return channel.send(progress); });
  try {
    answer_requests(channel, session, scheduler);
  } catch (...) {
    scheduler.run(session.close());
    throw;
  }
  scheduler.run(session.close());
}

Task<> Endpoint::stop() {
  if (acceptor_) co_await acceptor_->stop();
  acceptor_.reset();
  // The result of an edit still goes out. A command that does not take its reply is cut off later.
  for (const UniqueFd& socket : sockets_) shutdown(socket.get(), SHUT_RD);
  Timer deadline(loop_);
  deadline.call_after(std::chrono::seconds(1), [this] {
    for (const UniqueFd& socket : sockets_) shutdown(socket.get(), SHUT_RDWR);
  });
  while (!sockets_.empty()) co_await command_ended_.wait();
}

}  // namespace diskport::control
