#include "server/daemon/daemon.h"

#include <csignal>

#include "io/base/interruption.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/daemon/privileges.h"
#include "server/daemon/systemd.h"
#include "server/net/ip_address.h"
#include "server/program/succession.h"
#include "server/tls/tls_context.h"

namespace diskport {
namespace {

constexpr size_t kMaxStatusLength = 1 * kKiB;

void notify_watchdog() { systemd::notify("WATCHDOG=1"); }

std::vector<std::unique_ptr<Listener>> inherited_listeners(const std::string& name) {
  std::vector<std::unique_ptr<Listener>> listeners;
  for (Heirloom& heirloom : all_inherited(name))
    listeners.push_back(std::make_unique<Listener>(std::move(heirloom)));
  return listeners;
}

void warn_of_temporary_overlays(const Config& config) {
  for (const ExportConfig& each : config.exports) {
    if (!each.open.temporary_overlay || !each.open.file.writable) continue;
    log::warning("{}: writes go to a temporary overlay, and are discarded when the server stops",
                 each.path);
  }
}

}  // namespace

Daemon::Daemon(DaemonDelegate& delegate, Config config, Start start)
    : delegate_(delegate),
      config_(std::move(config)),
      start_(std::move(start)),
      runtime_(config_.fixed.aio, config_.fixed.cache_size),
      loop_(runtime_),
      signals_(loop_),
      server_(loop_, runtime_, start_.keeper, config_.fixed.metrics.has_value()),
      metrics_(loop_, [this] {
        const SharedState& state = server_.shared_state();
        return state.statistics()->render(runtime_.cache, server_.connection_count(),
                                          state.snapshot()->catalog->states(),
                                          server_.jobs().list());
      }) {}

int Daemon::run() {
  loop_.run(kind_of_start() == StartKind::kRehearsal ? rehearse_takeover() : run_until_shutdown());
  return exit_code_;
}

Task<> Daemon::run_until_shutdown() {
  Task<> signal_handler = handle_signals();
  signal_handler.start();
  const std::exception_ptr failure = co_await failure_of(serve());
  signals_.cancel();
  co_await signal_handler;
  if (!is_inheriting()) systemd::notify("STOPPING=1");
  co_await metrics_.stop();
  const bool is_stored = co_await server_.shut_down();
  if (!is_stored) exit_code_ = 1;
  // Whatever failed then was cancelled, which is not worth a message.
  if (startup_signal_ != 0 && is_stored) throw Interrupted(startup_signal_);
  if (failure) std::rethrow_exception(failure);
}

Task<> Daemon::serve() {
  // Opening the exports can take an hour, so a bad address is looked for first.
  const bool is_takeover = is_inheriting();
  if (config_.fixed.metrics && !is_takeover) Listener::require_available(*config_.fixed.metrics);
  if (start_.sockets.empty() && !is_takeover)
    std::ranges::for_each(config_.fixed.listeners, Listener::require_available);
  co_await apply_config(config_);
  if (runtime_.is_stopping) co_return;
  if (!systemd::is_supervised() && !is_takeover) require_any_export();
  log_export_failures();
  std::vector<Arrival> inherited_clients = co_await inherit_clients();
  // The sockets are created after the exports are open, so that a script which waits for a socket
  // to appear can use the exports at once.
  std::vector<std::unique_ptr<Listener>> listeners = open_listeners();
  for (const auto& listener : listeners) listeners_.push_back(listener.get());
  if (delegate_.takes_commands())
    commands_.emplace(loop_, runtime_, static_cast<control::Host&>(*this));
  delegate_.on_listening();
  // Privileges are dropped after files and ports have been opened, which may need them, and before
  // any NBD client is accepted.
  if (start_.user && !is_takeover) {
    for (const Listener* listener : listeners_)
      listener->give_to(start_.user->id, start_.user->group);
    drop_privileges(*start_.user);
  }
  if (!is_takeover) co_await log_exports(listeners_);
  // A script may have seen the socket or the PID file by now, so this is an ordinary stop.
  if (std::exchange(startup_signal_, 0) != 0) co_return;
  is_serving_ = true;
  // Once a client is served, there is no way back to the old program.
  if (is_takeover) complete_takeover();
  for (Arrival& client : inherited_clients) server_.adopt(std::move(client));
  for (auto& listener : listeners) server_.listen(std::move(listener));
  server_.restores().start();
  update_status();
  systemd::notify("READY=1");

  if (commands_) commands_->start();
  Timer tick_timer(loop_);
  Timer watchdog_timer(loop_);
  std::vector<Task<>> background_tasks;
  background_tasks.push_back(handle_reload_requests());
  background_tasks.push_back(handle_upgrade_requests());
  background_tasks.push_back(run_periodically(tick_timer, std::chrono::seconds(1), [this] {
    server_.tick();
    update_status();
  }));
  if (const auto interval = systemd::watchdog_interval())
    background_tasks.push_back(run_periodically(watchdog_timer, *interval, notify_watchdog));
  for (Task<>& task : background_tasks) task.start();

  const std::exception_ptr failure =
      co_await failure_of(assign(exit_code_, delegate_.run(server_, listeners_)));
  is_stopping_ = runtime_.is_stopping = true;
  reload_requested_.notify_all();
  upgrade_requested_.notify_all();
  tick_timer.cancel();
  watchdog_timer.cancel();
  reload_ended_.notify_all();
  if (commands_) co_await commands_->stop();
  co_await when_all(background_tasks);
  if (failure) std::rethrow_exception(failure);
}

// Loads the credentials and opens the exports, and only then replaces the current configuration, so
// that a failure leaves it in force.
Task<> Daemon::apply_config(const Config& config) {
  auto snapshot = std::make_shared<ConfigSnapshot>();
  snapshot->limits = config.limits;
  snapshot->logs_clients = config.logs_clients;
  snapshot->tls_mode = config.tls.effective_mode();
  snapshot->tls = co_await run_blocking([&] { return TlsContext::load(config.tls); });
  const auto previous = server_.shared_state().snapshot();
  const Catalog* previous_catalog = previous ? previous->catalog.get() : nullptr;
  snapshot->catalog =
      co_await Catalog::open_all(config.exports, server_.images(), previous_catalog);
  server_.images().review_overlays(
      std::bind_front(&Catalog::has_directory_overlay, snapshot->catalog));
  server_.set_snapshot(std::move(snapshot));
  config_text_ = config.text;
}

std::vector<std::string> Daemon::export_failures() {
  std::vector<std::string> failures;
  for (SourceState& state : server_.shared_state().snapshot()->catalog->states()) {
    if (!state.is_available()) failures.push_back(std::move(state.failure));
  }
  return failures;
}

void Daemon::log_export_failures() {
  for (const std::string& failure : export_failures())
    log::error("an export is unavailable, and will be retried when a client asks for it: {}",
               failure);
}

// Whoever starts a server by hand or from a script should learn at once that it has nothing to
// serve. A service waits, since its storage may come up after it.
void Daemon::require_any_export() {
  const std::vector<std::string> failures = export_failures();
  if (failures.empty() || failures.size() < config_.exports.size()) return;
  for (size_t index = 0; index + 1 < failures.size(); ++index) log::error("{}", failures[index]);
  fail(EINVAL, "{}", failures.back());
}

void Daemon::update_status() {
  const std::vector<std::string> failures = export_failures();
  std::string status;
  if (!failures.empty()) {
    status = fmt::format("{} {} unavailable: {}", failures.size(),
                         failures.size() == 1 ? "export is" : "exports are",
                         printable(failures.front()));
  }
  for (const JobState& job : server_.jobs().list()) {
    constexpr uint64_t kPercent = 100;
    std::string state =
        job.total != 0 ? fmt::format(", {}%", job.done / divide_up(job.total, kPercent)) : "";
    if (!job.problem.empty()) state = ": " + job.problem;
    if (status.size() < kMaxStatusLength)
      status += printable(fmt::format("{}{} of {}{}", status.empty() ? "" : "; ", job.command,
                                      job.image_name, state));
  }
  if (std::exchange(status_, status) != status) systemd::notify(("STATUS=" + status).c_str());
}

std::vector<std::unique_ptr<Listener>> Daemon::open_listeners() {
  std::vector<std::unique_ptr<Listener>> for_metrics = inherited_listeners(kMetricsListenerBequest);
  if (config_.fixed.metrics && !is_inheriting())
    for_metrics = Listener::open(*config_.fixed.metrics);
  for (auto& listener : for_metrics) {
    log::info("metrics at http://{}/metrics",
              host_and_port(listener->address().host, listener->address().port));
    metrics_listeners_.push_back(listener.get());
    metrics_.listen(std::move(listener));
  }
  if (is_inheriting()) return inherited_listeners(kListenerBequest);
  std::vector<std::unique_ptr<Listener>> listeners;
  listeners.reserve(start_.sockets.size());
  for (UniqueFd& socket : start_.sockets)
    listeners.push_back(std::make_unique<Listener>(std::move(socket)));
  if (std::ranges::all_of(config_.fixed.listeners, &std::string::empty, &ListenAddress::host))
    std::ranges::for_each(listeners, &Listener::make_private_if_loopback);
  if (!listeners.empty()) return listeners;
  for (const ListenAddress& address : config_.fixed.listeners) {
    for (auto& listener : Listener::open(address)) {
      if (address.host.empty()) listener->make_private_if_loopback();
      listeners.push_back(std::move(listener));
    }
  }
  return listeners;
}

Task<> Daemon::log_exports(const std::vector<const Listener*>& listeners) {
  if (listeners.empty()) co_return;
  const auto snapshot = server_.shared_state().snapshot();
  const bool needs_tls = snapshot->tls_mode == TlsMode::kRequire;
  const std::vector<ExportInfo> exports = co_await snapshot->catalog->list(nullptr);
  for (const Listener* listener : listeners) {
    if (!listener->is_local() && !needs_tls) {
      log::warning(
          "{} is open to the network and does not require TLS, so whoever can reach it can see and "
          "alter the traffic; set up --tls-certificates or --tls-psk",
          listener->uri("", false));
    }
    if (exports.empty()) log::info("listening at {}", listener->uri("", needs_tls));
    for (const ExportInfo& info : exports) {
      const std::string size =
          info.size == kUnknownExportSize ? "size known once opened" : size_text(info.size);
      log::info("{}, {}, at {}", size, info.is_writable ? "writable" : "read-only",
                listener->uri(info.name, needs_tls));
    }
  }
  warn_of_temporary_overlays(config_);
  log::info("ready");
}

Task<> Daemon::run_periodically(Timer& timer, Timer::Duration interval,
                                std::function<void()> action) const {
  while (!is_stopping_) {
    const bool is_due = co_await timer.sleep(interval);
    if (is_due && !is_stopping_) action();
  }
}

Task<> Daemon::handle_signals() {
  for (;;) {
    const int signal = co_await signals_.next();
    if (signal == 0) co_return;
    if (signal == SIGHUP) {
      is_reload_pending_ = delegate_.may_reload();
      reload_requested_.notify_all();
    } else if (is_serving_) {
      delegate_.interrupt();
    } else if (std::exchange(startup_signal_, signal) == 0) {
      runtime_.is_stopping = true;
    } else {
      // This is the second signal during startup, which must be stuck in a call that cannot be
      // cancelled.
      die_of(signal);
    }
  }
}

Task<> Daemon::handle_reload_requests() {
  while (!is_stopping_) {
    if (!is_reload_pending_) {
      co_await reload_requested_.wait();
      continue;
    }
    const auto turn = co_await reconfiguring_.lock();
    is_reload_pending_ = false;
    // A command that comes from now on needs a reload of its own, since it may have edited the file
    // after this one has read it.
    const auto awaited = std::exchange(next_reload_, nullptr);
    systemd::notify("RELOADING=1");
    control::ReloadResult result;
    try {
      result = co_await reload_now();
    } catch (const std::exception& error) {
      result.errors.push_back(fmt::format(
          "the reload failed, and the running configuration will stay in force: {}", error.what()));
      log::error("{}", result.errors.back());
    }
    systemd::notify("READY=1");
    if (awaited) *awaited = result;
    reload_ended_.notify_all();
  }
}

Task<> Daemon::await_reload(control::ReloadResult& result) {
  if (!delegate_.may_reload())
    fail(ENOTSUP, "it serves an attached device, and has nothing to reload");
  if (!next_reload_) next_reload_ = std::make_shared<std::optional<control::ReloadResult>>();
  const auto awaited = next_reload_;
  is_reload_pending_ = true;
  reload_requested_.notify_all();
  while (!*awaited && !is_stopping_) co_await reload_ended_.wait();
  if (!*awaited) fail(EIO, "it stopped before it had reloaded; see its log");
  result = **awaited;
}

Task<control::ReloadResult> Daemon::reload_now() {
  Config config = co_await run_blocking([this] { return delegate_.load_config(); });
  // A running server must not wait for a passphrase at the terminal.
  for (ExportConfig& export_config : config.exports)
    export_config.open.passphrases.may_prompt = false;
  co_await apply_config(config);
  log_export_failures();
  update_status();
  control::ReloadResult result;
  for (const SourceState& state : server_.shared_state().snapshot()->catalog->states()) {
    if (!state.is_available())
      result.errors.push_back("the new configuration is in force, but an export is unavailable: " +
                              state.failure);
    if (!state.postponement.empty()) result.warnings.push_back(state.postponement);
  }
  if (config.fixed != config_.fixed) {
    result.warnings.emplace_back(
        "changes to listeners, metrics, aio and cache-size take effect at the next start");
    log::warning("{}", result.warnings.back());
  }
  warn_of_temporary_overlays(config);
  log::info("reloaded");
  co_return result;
}

std::vector<SourceState> Daemon::sources() {
  return server_.shared_state().snapshot()->catalog->states();
}

Task<std::vector<control::ClientState>> Daemon::clients() {
  std::vector<control::ClientState> states;
  const auto collect = [&](const Connection& connection) {
    if (std::optional<control::ClientState> state = connection.state())
      states.push_back(std::move(*state));
  };
  co_await run_on(loop_, [&] { return server_.visit_connections(collect); });
  std::ranges::sort(states, {}, &control::ClientState::id);
  co_return states;
}

Task<> Daemon::disconnect(uint64_t id) {
  const auto drop = [id](Connection& connection) {
    if (connection.id() == id) connection.drop("`diskport disconnect` has asked for that");
  };
  co_await run_on(loop_, [&] { return server_.visit_connections(drop); });
}

Task<control::ReloadResult> Daemon::reload() {
  control::ReloadResult result;
  co_await run_on(loop_, [&] { return await_reload(result); });
  co_return result;
}

Task<> Daemon::on_moved(FileId file) {
  const std::shared_ptr<Catalog> catalog = server_.shared_state().snapshot()->catalog;
  co_await catalog->follow_move(std::move(file));
}

Task<> Daemon::on_resized() {
  return run_on(loop_, [this] { return delegate_.on_resized(server_); });
}

}  // namespace diskport
