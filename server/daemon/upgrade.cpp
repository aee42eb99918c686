// How a daemon hands its clients to another program, and takes them over from one.
//
// The new program first rehearses in a child, while the old one serves. The old one then parks each
// connection between two requests, and flushes. Up to there, a failure lets the clients go on. It
// then closes its images and calls exec(). If the new program fails after all, it does the same
// with the old program.
#include <fcntl.h>
#include <csignal>
#include <nlohmann/json.hpp>
#include "formats/image/keeping.h"
#include "io/base/log.h"
#include "io/local/local_location.h"
#include "server/control/channel.h"
#include "server/daemon/daemon.h"
#include "server/program/succession.h"

namespace diskport {
namespace {

using namespace std::chrono_literals;

// The estate has these as well as what the lower layers bequeath.
constexpr const char* kClientBequest = "client";
constexpr const char* kExportBequest = "export";  // One that must still have the same content.
constexpr const char* kCountersBequest = "counters";

constexpr auto kPollInterval = 1ms;
constexpr auto kTimeToFinishNegotiating = 1s;
constexpr auto kTimeToPark = 3s;
// The takeover does what its rehearsal has done, while the clients wait.
constexpr auto kMaxRehearsalTime = 10s;

// Neither program could go on with a file that only the user before --user can open.
void require_reopenable_files(const Estate& estate) {
  for (const auto& [name, heirloom] : estate) {
    if (!name.starts_with(kLockBequest)) continue;
    const int access = fcntl(heirloom.fd.get(), F_GETFL) & O_ACCMODE;
    if (!UniqueFd(open(path_of_descriptor(heirloom.fd.get()).c_str(), access | O_CLOEXEC)))
      fail(errno, "{}: the server can no longer open it ({}); give its user access", heirloom.text,
           errno_text(errno));
  }
}

}  // namespace

Task<> Daemon::begin_upgrade(UniqueFd report) {
  co_await run_on(loop_, [&] { return accept_upgrade_request(std::move(report)); });
}

Task<> Daemon::accept_upgrade_request(UniqueFd report) {
  if (!report)
    fail(EMFILE, "it has not got the socket for the result; raise its limit on open files");
  if (upgrade_report_ || is_stopping_) fail(EBUSY, "it is being upgraded or stopped; try again");
  upgrade_report_ = std::move(report);
  upgrade_requested_.notify_all();
  co_return;
}

Task<> Daemon::handle_upgrade_requests() {
  while (!is_stopping_) {
    if (!upgrade_report_) {
      co_await upgrade_requested_.wait();
      continue;
    }
    const auto turn = co_await reconfiguring_.lock();
    try {
      co_await upgrade();
    } catch (const std::exception& error) {
      log::error("the upgrade has failed, so the old program goes on: {}", error.what());
      server_.jobs().reopen();
      server_.release_clients();
      report_upgrade(std::exchange(upgrade_report_, UniqueFd()), error.what());
    }
  }
}

// It returns only by failing, and all that it has done by then can be undone.
Task<> Daemon::upgrade() {
  server_.jobs().close();
  co_await rehearse_upgrade();
  server_.hold_clients();
  co_await server_.restores().stop();
  // What is slow is done while requests still run. The second flush takes what the first has
  // missed.
  co_await server_.images().flush_all(false);
  co_await server_.images().flush_all(false);
  co_await park_clients();
  co_await server_.images().flush_all(true);

  std::vector<Arrival> parked = server_.shared_state().take_parked();
  std::vector<control::ClientState> states;
  for (const Arrival& client : parked) {
    if (!client.session) continue;
    states.emplace_back().export_name = client.session->target.name;
    states.back().disk = client.session->target.disk.get();
  }
  Estate estate;
  std::exception_ptr failure = co_await failure_of(assign(estate, draw_up_estate(states)));
  if (!failure && is_stopping_)
    failure = std::make_exception_ptr(Error(ECANCELED, "it is stopping"));
  if (!failure) co_await hand_everything_over(std::move(estate), std::move(parked));
  // NOLINTNEXTLINE(bugprone-use-after-move): that call does not return
  for (Arrival& client : parked) server_.shared_state().park(std::move(client));
  std::rethrow_exception(failure);
}

Task<Estate> Daemon::draw_up_estate(std::vector<control::ClientState> clients) {
  const std::shared_ptr<Catalog> catalog = server_.shared_state().snapshot()->catalog;
  std::map<std::string, std::pair<const Disk*, bool>> exports;  // The flag marks a written overlay.
  const std::vector<ImagePool::WrittenOverlay> overlays =
      co_await server_.images().written_overlays();
  for (const ImagePool::WrittenOverlay& overlay : overlays) {
    const std::optional<std::string> name = co_await catalog->export_with(overlay);
    if (!name)
      fail(ESTALE, "{}: its overlay has writes, and it can no longer be found; reload first",
           overlay.file);
    exports[*name].second = true;
  }
  for (const control::ClientState& client : clients)
    exports[client.export_name].first = client.disk;
  Estate estate = Bequest::gather();
  for (const auto& each : exports) {
    const std::optional<Export> now = co_await catalog->open(each.first, nullptr);
    if (!now || (each.second.first != nullptr && each.second.first != now->disk.get()))
      fail(ESTALE,
           "the file of the export \"{}\" has been deleted or replaced under its clients; wait "
           "until they have left",
           each.first);
    const Json facts{
        {"name", each.first}, {"content", now->content}, {"is-written", each.second.second}};
    estate.emplace(kExportBequest, Heirloom{.text = control::encode_message(facts)});
  }
  // The new program would open everything as the configuration says.
  for (const SourceState& source : catalog->states()) {
    if (!source.postponement.empty()) fail(EBUSY, "{}", source.postponement);
  }
  co_await server_.images().require_modes_as_asked();
  delegate_.bequeath(estate);
  for (const Listener* listener : listeners_)
    estate.emplace(kListenerBequest, listener->heirloom());
  for (const Listener* listener : metrics_listeners_)
    estate.emplace(kMetricsListenerBequest, listener->heirloom());
  if (config_text_)
    estate.emplace(kConfigBequest, Heirloom{.text = std::string(as_text(config_text_->bytes()))});
  const Json counters{{"last-id", server_.shared_state().new_id()},
                      {"has-had-client", server_.shared_state().has_had_client()}};
  estate.emplace(kCountersBequest, Heirloom{.text = control::encode_message(counters)});
  co_return estate;
}

// The first run may have to build indexes, which the second then finds.
Task<> Daemon::rehearse_upgrade() {
  const std::vector<control::ClientState> states = co_await clients();
  const Estate estate = co_await draw_up_estate(states);
  co_await run_blocking([&] {
    require_reopenable_files(estate);
    for (int run = 0; run < 2; ++run) {
      const auto start = std::chrono::steady_clock::now();
      rehearse(estate, runtime_.is_stopping);
      if (std::chrono::steady_clock::now() - start < kMaxRehearsalTime) return;
    }
    fail(
        ETIMEDOUT,
        "its exports take over {} s to open, which is too long for its clients to wait; restart it",
        kMaxRehearsalTime.count());
  });
}

Task<> Daemon::park_clients() {
  using Clock = std::chrono::steady_clock;
  Timer timer(loop_);
  bool is_any_negotiating = true;
  const auto look = [&](const Connection& connection) {
    is_any_negotiating |= connection.is_negotiating();
  };
  for (const auto end = Clock::now() + kTimeToFinishNegotiating;
       std::exchange(is_any_negotiating, false) && Clock::now() < end;) {
    co_await server_.visit_connections(look);
    co_await timer.sleep(kPollInterval);
  }
  for (const auto end = Clock::now() + kTimeToPark; server_.connection_count() != 0;) {
    if (Clock::now() >= end) {
      const std::vector<control::ClientState> slow = co_await clients();
      fail(ETIMEDOUT, "{} has not finished its requests within {} s; try again, or {}",
           slow.empty()
               ? "a client"
               : fmt::format("{} (ID {}.{})", slow.front().label, getpid(), slow.front().id),
           kTimeToPark.count(), Remedy::kDisconnect);
    }
    co_await server_.visit_connections(&Connection::park);
    co_await timer.sleep(kPollInterval);
  }
}

// The estate holds the locks while the images are closed.
Task<> Daemon::hand_everything_over(Estate estate, std::vector<Arrival> parked) {
  defer_signals();
  if (is_reload_pending_) std::ignore = std::raise(SIGHUP);
  is_stopping_ = true;
  is_serving_ = false;
  reload_ended_.notify_all();
  co_await server_.stop_accepting();
  co_await metrics_.stop();
  co_await commands_->stop();
  std::ranges::move(server_.shared_state().take_parked(), std::back_inserter(parked));
  for (; !parked.empty(); parked.pop_back())
    estate.emplace(kClientBequest, parked.back().heirloom());
  const bool is_stored = co_await server_.close_images();
  // The keeper has another try at what is left, for which it needs the locks to go.
  if (!is_stored)
    std::erase_if(estate, [](const auto& each) { return each.first.starts_with(kLockBequest); });
  if (start_.keeper != nullptr) start_.keeper->stop();
  hand_over(std::move(estate), std::move(upgrade_report_));
}

// The old program still writes, so this only looks.
Task<> Daemon::rehearse_takeover() {
  Config config = config_;
  for (ExportConfig& each : config.exports) {
    each.open.file.writable = false;
    if (each.if_directory) each.if_directory->writable = false;
    each.open.file.locking = Locking::kOff;
  }
  std::set<std::string> lost;
  std::exception_ptr failure = co_await failure_of(apply_config(config));
  if (!failure) failure = co_await failure_of(assign(lost, check_inherited_exports()));
  co_await server_.shut_down();
  if (failure) std::rethrow_exception(failure);
  fmt::print(stderr, "{}\n", kRehearsalPassed);
}

// Fails if an export is not what it was. Only the old program goes on without it, since nothing
// else would. It then returns the names of those.
Task<std::set<std::string>> Daemon::check_inherited_exports() {
  const std::shared_ptr<Catalog> catalog = server_.shared_state().snapshot()->catalog;
  std::set<std::string> lost;
  const std::vector<Heirloom> exports = all_inherited(kExportBequest);
  for (const Heirloom& each : exports) {
    const Json facts = control::decode_message(each.text);
    const std::string name = control::text_in(facts, "name");
    try {
      const std::optional<Export> now = co_await catalog->open(name, nullptr);
      if (!now || now->content != control::text_in(facts, "content"))
        fail(ESTALE,
             "a file of the export \"{}\" has been deleted or replaced since it was opened; "
             "restart the server",
             name);
      if (control::flag_in(facts, "is-written")) now->disk->count_as_changed();
    } catch (const Error& error) {
      if (kind_of_start() != StartKind::kFallback) throw;
      log::error("{}", error.what());
      lost.insert(name);
    }
  }
  co_return lost;
}

Task<std::vector<Arrival>> Daemon::inherit_clients() {
  std::vector<Arrival> arrivals;
  const std::optional<Heirloom> counters = inherited(kCountersBequest);
  if (!counters) co_return arrivals;
  const Json counted = control::decode_message(counters->text);
  server_.shared_state().continue_from(control::number_in(counted, "last-id"),
                                       control::flag_in(counted, "has-had-client"));
  const std::set<std::string> lost = co_await check_inherited_exports();
  const std::shared_ptr<Catalog> catalog = server_.shared_state().snapshot()->catalog;
  std::vector<Heirloom> waiting = all_inherited(kClientBequest);
  for (Heirloom& heirloom : waiting) {
    try {
      Arrival arrival = co_await Arrival::from(std::move(heirloom), *catalog);
      if (!arrival.session || !lost.contains(arrival.session->target.name))
        arrivals.push_back(std::move(arrival));
    } catch (const Error& error) {
      if (kind_of_start() != StartKind::kFallback) throw;
      log::error("a client is dropped: {}", error.what());
    }
  }
  co_return arrivals;
}

}  // namespace diskport
