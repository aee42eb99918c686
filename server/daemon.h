#pragma once

#include <functional>

#include "server/server.h"
#include "server/settings.h"

namespace diskport {

// The life of a server process: open, listen, tend, and shut down on a signal.
class Daemon {
 public:
  explicit Daemon(Settings settings);

  // Calls `on_ready` once clients can connect. Throws if it cannot start. Yields the exit code.
  int run(const std::function<void()>& on_ready);

 private:
  Task<> live(const std::function<void()>& on_ready);
  Task<> serve(const std::function<void()>& on_ready);
  Task<> tend();
  Task<> await_stop();

  Settings settings_;
  Runtime runtime_;
  EventLoop loop_;
  Server server_;
  Timer tick_timer_;
  std::optional<Signals> signals_;
  bool is_stopping_ = false;
  int exit_code_ = 0;
};

}  // namespace diskport
