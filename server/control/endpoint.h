#pragma once

#include <list>
#include <optional>

#include "io/async/condition.h"
#include "server/control/host.h"
#include "server/net/acceptor.h"

namespace diskport::control {

// The control socket of a server, which is open only to root and to the server's user. Each command
// has a thread, so that its work holds up no event loop. It is used on the main event loop only.
class Endpoint {
 public:
  static constexpr size_t kMaxCommands = 128;

  // Commands can connect from now on, and wait until start().
  Endpoint(EventLoop& loop, Runtime& runtime, Host& host);

  void start();
  // Cancels the views, and waits for the edits. It must be awaited before the object is destroyed.
  Task<> stop();

 private:
  void admit(UniqueFd socket);
  Task<> serve(UniqueFd socket, pid_t process);
  void converse(int socket, pid_t process);

  EventLoop& loop_;
  Runtime& runtime_;
  Host& host_;
  std::unique_ptr<Listener> listener_;
  std::optional<Acceptor> acceptor_;
  std::list<UniqueFd> sockets_;
  Condition command_ended_;
  WorkerPool threads_{kMaxCommands};
};

}  // namespace diskport::control
