#pragma once

#include "server/config/config.h"
#include "server/config/user.h"
#include "server/daemon/server.h"
#include "server/metrics/endpoint.h"

namespace diskport {

// What a server process is there for. Its calls come on the main loop.
class DaemonDelegate {
 public:
  virtual ~DaemonDelegate() = default;

  // At the start, and again at each SIGHUP. May block.
  virtual Config load_config() = 0;
  // If not, SIGHUP is ignored.
  virtual bool may_reload() const { return true; }
  // Called once clients can connect. The server shuts down when it ends, with this exit code.
  virtual Task<int> run(Server& server, std::vector<const Listener*> listeners) = 0;
  // On SIGTERM or SIGINT: makes run() end.
  virtual void interrupt() = 0;
};

// The life of a server process: open, listen, tend, reload, and shut down.
class Daemon {
 public:
  struct Start {
    std::vector<UniqueFd> sockets;  // if there are any, they replace the listeners of the settings
    std::optional<User> user;       // to become once files and sockets are open
  };

  Daemon(DaemonDelegate& delegate, Config config, Start start);

  // Throws if it cannot start. Returns the exit code.
  int run();

 private:
  Task<> run_until_shutdown();
  Task<> serve();
  Task<> apply_config(const Config& config);
  std::vector<std::unique_ptr<Listener>> open_listeners();
  Task<> log_exports(const std::vector<const Listener*>& listeners);
  Task<> run_periodically(Timer& timer, Timer::Duration interval,
                          std::function<void()> action) const;
  Task<> handle_signals();
  Task<> handle_reload_requests();
  Task<> reload();

  DaemonDelegate& delegate_;
  const Config config_;
  Start start_;
  Runtime runtime_;
  EventLoop loop_;
  Signals signals_;
  Server server_;
  MetricsEndpoint metrics_;
  Condition reload_requested_;
  bool is_reload_pending_ = false;
  bool is_serving_ = false;
  bool is_stopping_ = false;
  int exit_code_ = 0;
};

}  // namespace diskport
