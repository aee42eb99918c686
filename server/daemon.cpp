#include "server/daemon.h"

#include <csignal>

#include "io/log.h"
#include "io/text.h"

namespace diskport {
namespace {

Task<> announce(const Catalog& catalog, const std::vector<std::unique_ptr<Listener>>& listeners) {
  const std::vector<Catalog::Listing> listings = co_await catalog.list();
  for (const Catalog::Listing& listing : listings) {
    const std::optional<ExportInfo> info = co_await catalog.describe(listing.name);
    if (!info) continue;
    for (const auto& listener : listeners) {
      log::info("{} ({} bytes), {}, at {}", human_size(info->size), info->size,
                info->is_writable ? "writable" : "read-only", listener->uri(listing.name, false));
    }
  }
}

}  // namespace

Daemon::Daemon(Settings settings)
    : settings_(std::move(settings)),
      runtime_(settings_.aio, settings_.cache_size),
      loop_(runtime_),
      server_(loop_, runtime_),
      tick_timer_(loop_) {}

int Daemon::run(const std::function<void()>& on_ready) {
  loop_.run(live(on_ready));
  return exit_code_;
}

Task<> Daemon::live(const std::function<void()>& on_ready) {
  const std::exception_ptr failure = co_await failure_of(serve(on_ready));
  const bool is_stored = co_await server_.shut_down();
  if (!is_stored) exit_code_ = 1;
  if (failure) std::rethrow_exception(failure);
}

Task<> Daemon::serve(const std::function<void()>& on_ready) {
  auto offer = std::make_shared<Offer>();
  offer->limits = settings_.limits;
  offer->catalog = co_await Catalog::open_all(settings_.shares, server_.volumes());
  server_.service().set_offer(offer);
  signals_.emplace(loop_);

  // Only now, so that whoever sees the socket finds the exports behind it.
  std::vector<std::unique_ptr<Listener>> listeners;
  for (const ListenAddress& address : settings_.listeners) {
    for (auto& listener : Listener::open(address)) listeners.push_back(std::move(listener));
  }
  co_await announce(*offer->catalog, listeners);
  offer.reset();
  log::info("ready");
  on_ready();
  for (auto& listener : listeners) server_.listen(std::move(listener));

  Task<> tending = tend();
  tending.start();
  co_await await_stop();
  is_stopping_ = true;
  tick_timer_.cancel();
  co_await tending;
}

Task<> Daemon::tend() {
  while (!is_stopping_) {
    const bool is_due = co_await tick_timer_.sleep(std::chrono::seconds(1));
    if (is_due) co_await server_.tick();
  }
}

Task<> Daemon::await_stop() {
  for (;;) {
    const int signal = co_await signals_->next();
    if (signal == SIGTERM || signal == SIGINT || signal == SIGHUP) break;
  }
  log::debug("shutting down");
}

}  // namespace diskport
