#include "server/connection.h"

#include "io/error.h"
#include "io/log.h"
#include "server/nbd/transmission.h"

namespace diskport {
namespace {

using namespace std::chrono_literals;

// How long a client has at shutdown to take its last replies.
constexpr auto kDrainTime = 5s;
// Large socket buffers are the kernel's memory, so only so many clients get one.
constexpr size_t kMaxLargeBuffers = 32;

bool is_ordinary_departure(int error) { return error == ECONNRESET || error == EPIPE; }

}  // namespace

Connection::Connection(EventLoop& loop, UniqueFd fd, Service& service, PipePool& pipes)
    : service_(service),
      pipes_(pipes),
      peer_(Peer::of_socket(fd.get())),
      socket_(loop, std::move(fd)),
      deadline_(loop),
      seat_timer_(loop) {}

Connection::~Connection() {
  if (has_seat_) service_.leave_seat();
}

Task<> Connection::run() {
  try {
    co_await converse();
    log::debug("{}: left", peer_.label);
  } catch (const Error& error) {
    if (is_dropped_ || is_ordinary_departure(error.code())) {
      log::debug("{}: {}", peer_.label, error.what());
    } else {
      log::warning("{}: dropped: {}", peer_.label, error.what());
    }
  } catch (const std::exception& error) {
    log::error("{}: dropped: {}", peer_.label, error.what());
  }
  deadline_.cancel();
  socket_.abort();
  if (std::exchange(has_seat_, false)) service_.leave_seat();
  is_dropped_ = true;
  if (!agreement_ || !agreement_->target.is_writable) co_return;
  try {
    co_await agreement_->target.disk->flush();  // many clients leave without one
  } catch (const std::exception& error) {
    log::error("{}", error.what());
  }
}

Task<> Connection::converse() {
  const Limits limits = service_.offer()->limits;
  start_negotiation_clock(limits.negotiation_time);
  const nbd::Negotiator::Policy policy{.multi_conn = limits.connections != 1};
  agreement_ = co_await nbd::handshake(*this, policy);
  if (!agreement_) co_return;
  deadline_.cancel();
  log::debug("{}: using the export \"{}\"", peer_.label, agreement_->target.name);
  if (service_.seats_taken() <= kMaxLargeBuffers) socket_.enlarge_buffer();
  nbd::Transmission transmission(transport(), *agreement_, peer_.label, service_.budget(), pipes_);
  co_await transmission.run();
}

void Connection::drain() {
  if (!agreement_) {
    drop("");
    return;
  }
  socket_.stop_receiving();
  drop_after(kDrainTime, "it did not take its replies at shutdown");
}

void Connection::drop(std::string_view reason) {
  if (!std::exchange(is_dropped_, true) && !reason.empty()) {
    log::warning("{}: dropped: {}", peer_.label, reason);
  }
  socket_.abort();
}

void Connection::drop_after(Timer::Duration time, std::string_view reason) {
  deadline_.call_after(time, [this, reason] { drop(reason); });
}

void Connection::start_negotiation_clock(Timer::Duration time) {
  drop_after(time, "it took too long to negotiate");
}

// The time that the server takes is not held against the client.
template <typename T>
Task<T> Connection::off_the_clock(Task<T> task) {
  const Timer::Duration left = deadline_.cancel();
  try {
    T result = co_await task;
    start_negotiation_clock(left);
    co_return result;
  } catch (...) {
    start_negotiation_clock(left);
    throw;
  }
}

Task<> Connection::start_tls() { fail(EPROTO, "this server has no TLS set up"); }

Task<std::vector<Catalog::Listing>> Connection::list() {
  const auto offer = service_.offer();
  co_return co_await off_the_clock(offer->catalog->list());
}

Task<std::optional<ExportInfo>> Connection::describe(std::string name) {
  const auto offer = service_.offer();
  co_return co_await off_the_clock(offer->catalog->describe(name));
}

Task<std::optional<Export>> Connection::enter(std::string name) {
  return off_the_clock(open_and_take_seat(std::move(name)));
}

Task<std::optional<Export>> Connection::open_and_take_seat(std::string name) {
  const auto offer = service_.offer();
  std::optional<Export> target = co_await offer->catalog->open(name);
  if (!target) co_return target;
  // A client that has just left may still hold its seat for a moment.
  for (int tries = 0; !service_.try_take_seat(offer->limits.connections); ++tries) {
    if (tries == 10) {
      fail(EUSERS, "the server has its limit of {} connections; try later, or raise --shared",
           offer->limits.connections);
    }
    co_await seat_timer_.sleep(20ms);
  }
  has_seat_ = true;
  co_return target;
}

}  // namespace diskport
