#pragma once

#include <set>
#include "server/config/config.h"
#include "server/config/user.h"
#include "server/control/endpoint.h"
#include "server/daemon/server.h"
#include "server/metrics/endpoint.h"

namespace diskport {

// The part of a server process that differs between commands, such as `serve` and `attach`. It is
// called on the main event loop, except for load_config().
class DaemonDelegate {
 public:
  virtual ~DaemonDelegate() = default;

  // Returns the configuration. The daemon calls this on another thread for each reload, so it may
  // block.
  virtual Config load_config() = 0;
  // If this returns false, SIGHUP is ignored.
  virtual bool may_reload() const { return true; }
  // If this returns false, the server has no control socket.
  virtual bool takes_commands() const { return true; }
  // Called once the sockets are listening, before privileges are dropped.
  virtual void on_listening() {}
  // Called once clients can connect. When it ends the server shuts down, and its result is the exit
  // code.
  virtual Task<int> run(Server& server, std::vector<const Listener*> listeners) = 0;
  // Called once a command has grown an image.
  virtual Task<> on_resized(Server& /*server*/) { co_return; }
  // Adds what the delegate needs to go on after an upgrade, or fails if it cannot.
  virtual void bequeath(Estate& /*estate*/) {
    fail(ENOTSUP, "it cannot be upgraded; start it anew");
  }
  // Called on SIGTERM or SIGINT. It must make run() end.
  virtual void interrupt() = 0;
};

// Runs a server process: opens the exports, listens, handles signals and reloads, and shuts down.
class Daemon final : private control::Host {
 public:
  struct Start {
    std::vector<UniqueFd> sockets;  // if not empty, used instead of the configured listeners
    std::optional<User> user;       // the user to switch to once files and sockets are open
    Keeper* keeper = nullptr;       // needed if any image may be written to in place
  };

  Daemon(DaemonDelegate& delegate, Config config, Start start);

  // Serves until the delegate's run() ends, and returns the exit code. Throws if it cannot start,
  // and throws Interrupted if it is told to stop before it has started.
  int run();

 private:
  static constexpr const char* kListenerBequest = "listener";
  static constexpr const char* kMetricsListenerBequest = "metrics listener";

  Task<> run_until_shutdown();
  Task<> serve();
  Task<> apply_config(const Config& config);
  std::vector<std::string> export_failures();
  void log_export_failures();
  void require_any_export();
  void update_status();
  std::vector<std::unique_ptr<Listener>> open_listeners();
  Task<> log_exports(const std::vector<const Listener*>& listeners);
  Task<> run_periodically(Timer& timer, Timer::Duration interval,
                          std::function<void()> action) const;
  Task<> handle_signals();
  Task<> handle_reload_requests();
  Task<control::ReloadResult> reload_now();
  Task<> await_reload(control::ReloadResult& result);

  // These are in upgrade.cpp.
  Task<> handle_upgrade_requests();
  Task<> accept_upgrade_request(UniqueFd report);
  Task<> upgrade();
  Task<Estate> draw_up_estate(std::vector<control::ClientState> clients);
  Task<> rehearse_upgrade();
  Task<> park_clients();
  Task<> hand_everything_over(Estate estate, std::vector<Arrival> parked);
  Task<> rehearse_takeover();
  Task<std::set<std::string>> check_inherited_exports();
  Task<std::vector<Arrival>> inherit_clients();

  ImagePool& images() override { return server_.images(); }
  Jobs& jobs() override { return server_.jobs(); }
  std::vector<SourceState> sources() override;
  Task<std::vector<control::ClientState>> clients() override;
  Task<> disconnect(uint64_t id) override;
  Task<control::ReloadResult> reload() override;
  Task<> on_resized() override;
  Task<> on_moved(FileId file) override;
  Task<> begin_upgrade(UniqueFd report) override;

  DaemonDelegate& delegate_;
  const Config config_;
  Start start_;
  Runtime runtime_;
  EventLoop loop_;
  Signals signals_;
  Server server_;
  MetricsEndpoint metrics_;
  std::optional<control::Endpoint> commands_;
  std::vector<const Listener*> listeners_;
  std::vector<const Listener*> metrics_listeners_;
  std::shared_ptr<const Secret> config_text_;  // See Config::text.
  AsyncMutex reconfiguring_;                   // A reload and an upgrade take turns.
  UniqueFd upgrade_report_;                    // This is set while an upgrade is wanted.
  Condition upgrade_requested_;
  Condition reload_requested_;
  std::string status_;  // What `systemctl status` shows.
  bool is_reload_pending_ = false;
  // Commands wait for this to be filled in by the next reload that begins.
  std::shared_ptr<std::optional<control::ReloadResult>> next_reload_;
  Condition reload_ended_;
  bool is_serving_ = false;
  bool is_stopping_ = false;
  int startup_signal_ = 0;  // The signal that has interrupted the startup, if any.
  int exit_code_ = 0;
};

}  // namespace diskport
