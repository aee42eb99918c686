#include "server/nbd/transmission.h"

#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport::nbd {
namespace {

// Requests are started in batches, and the replies to each are sent before the next, so that the
// client can process them while the server prepares more. A batch ends at either of these limits.
constexpr unsigned kBatchRequests = 16;
constexpr uint64_t kBatchLength = 64 * kKiB;
// The size of the one buffer that a request gets when the shared budget is exhausted.
constexpr uint64_t kChunkedBufferSize = 64 * kKiB;
// A connection's failed requests beyond this number are logged only at debug level.
constexpr unsigned kMaxWarnings = 20;

std::unique_ptr<ChangeOrder::Client> join_change_order(Transport& transport, const Export& target) {
  if (!target.is_writable) return nullptr;
  return std::make_unique<ChangeOrder::Client>(
      target.disk->change_order(), [&transport] { return transport.bytes_arrived(); },
      transport.bytes_taken());
}

}  // namespace

Transmission::Transmission(Transport& transport, const Session& session, std::string peer,
                           SharedBudget& shared_budget, PipePool& pipes,
                           ExportStatistics* statistics)
    : transport_(transport),
      session_(session),
      peer_(std::move(peer)),
      changes_(join_change_order(transport, session.target)),
      context_{session, transport, transport.pipe_sender() != nullptr ? &pipes : nullptr,
               changes_.get()},
      statistics_(statistics),
      reader_(transport, session.framing),
      replies_(transport),
      budget_(shared_budget) {
  if (statistics_ != nullptr) ++statistics_->connections;
}

Transmission::~Transmission() {
  if (statistics_ != nullptr) --statistics_->connections;
}

Task<> Transmission::run() {
  Task<> sending = replies_.run();
  sending.start();
  const std::exception_ptr failure = co_await failure_of(receive_requests());
  // Requests in flight refer to this object and still send replies, so they must end before the
  // queue is closed, even after a failure.
  while (budget_.in_flight() != 0) co_await request_ended_.wait();
  replies_.close();
  co_await sending;
  if (failure) std::rethrow_exception(failure);
}

void Transmission::park() {
  is_parking_ = true;
  if (is_between_requests_) transport_.interrupt_receiving();
}

std::optional<ConstBytes> Transmission::unread_if_parked() const {
  if (!is_parked_ || replies_.has_failed() || transport_.is_aborted()) return std::nullopt;
  return reader_.unread();
}

Task<> Transmission::receive_requests() {
  for (;;) {
    if (!reader_.has_request() && !is_parking_) {
      is_between_requests_ = true;
      const bool received = co_await reader_.await_request();
      is_between_requests_ = false;
      if (!received && !is_parking_) co_return;
    }
    is_parked_ = is_parking_;
    if (is_parked_) co_return;
    uint64_t length = 0;
    may_have_hung_up_ = true;
    for (unsigned count = 0;
         count < kBatchRequests && length < kBatchLength && reader_.has_request(); ++count) {
      const Request request = reader_.take_request();
      if (request.command() == Command::kDisconnect) co_return;
      length += std::min(request.length, kBatchLength);
      if (!try_start(request)) co_await admit(request);
    }
    if (changes_) changes_->advance_to(reader_.position());
    // The first turn lets reads from the page cache finish, and the second lets the queue send.
    co_await Yield();
    if (replies_.has_fresh_replies()) co_await Yield();
  }
}

// Does what admit() would for a valid request that has nothing to wait for, as most reads have not.
// Returns false for any other request.
bool Transmission::try_start(const Request& request) {
  if (request.payload_length != 0 || request.is_change() || validate(request, session_, {}) ||
      replies_.is_backed_up() || replies_.has_failed() || transport_.is_aborted()) {
    return false;
  }
  RequestBudget::Share share = budget_.try_admit(memory_cost(request));
  if (!share) return false;
  serve(request, Buffer(), std::move(share));
  return true;
}

void Transmission::require_connection() const {
  if (transport_.is_aborted()) fail(ECONNRESET, "its other requests were discarded");
}

// A client that hangs up without NBD_CMD_DISC has given up on its requests, and may be writing
// newer data on another connection. `payload_length` is what is left of the current request.
Task<> Transmission::require_changes_still_wanted(uint64_t payload_length) {
  if (has_sent_disconnect_ || !transport_.has_hung_up()) co_return;
  has_sent_disconnect_ = co_await reader_.ends_with_disconnect(payload_length);
  if (!has_sent_disconnect_) fail(ECONNRESET, "it hung up, so its other requests were discarded");
}

// Receives the payload of a block status request, which also holds the request's real length.
Task<Buffer> Transmission::take_context_ids(Request& request) {
  Be64 length{};
  co_await reader_.take(writable_bytes_of(length));
  Buffer ids(request.payload_length - sizeof length);
  co_await reader_.take(ids.bytes());
  request.length = length;
  request.payload_length = 0;
  co_return ids;
}

// Awaits something that keeps further requests from being read, perhaps for very long.
Task<> Transmission::stall(Task<> wait) {
  may_have_hung_up_ = true;
  return changes_ ? changes_->stall(std::move(wait)) : std::move(wait);
}

Task<> Transmission::await_end_of_request() { co_await request_ended_.wait(); }

// Answers a request that is not valid.
Task<> Transmission::refuse(const Request& request, Refusal refusal) {
  log_failure(request, refusal.reason);
  co_await reader_.skip(request.payload_length);
  Reply reply(request, session_.framing);
  reply.set_error(refusal.status, refusal.reason);
  record_statistics(request, reply, start_time());
  co_await replies_.send(reply);
}

// Validates a request, waits for memory, receives its payload and starts it. No further request is
// read meanwhile, which is what slows down a client that sends too much.
Task<> Transmission::admit(Request request) {
  Buffer data;
  if (names_contexts(request, session_)) data = co_await take_context_ids(request);
  if (const auto refusal = validate(request, session_, array_in<Be32>(data.bytes()))) {
    co_await stall(refuse(request, *refusal));
    co_return;
  }

  while (request.command() == Command::kRead && replies_.is_backed_up())
    co_await stall(await_end_of_request());
  RequestBudget::Share share;
  for (;;) {
    require_connection();
    // Once replies cannot be sent, reads are pointless. Writes may still be wanted, because a
    // client can send NBD_CMD_DISC without waiting for their replies.
    if (replies_.has_failed() && request.command() == Command::kRead) co_return;
    share = budget_.try_admit(memory_cost(request));
    if (share) break;
    // No request of this connection will free memory, and other connections may never do so.
    if (budget_.in_flight() == 0) {
      co_await stall(serve_chunked(request, data.bytes()));
      co_return;
    }
    co_await stall(await_end_of_request());
  }
  if (request.command() == Command::kWrite) {
    data = Buffer(request.length);
    may_have_hung_up_ |= !reader_.has_buffered(data.size());
    co_await reader_.take(data.bytes());
  }
  if (request.is_change() && std::exchange(may_have_hung_up_, false))
    co_await require_changes_still_wanted(0);
  serve(request, std::move(data), std::move(share));
}

// Executes an admitted request, sends its reply, and gives back its share of the budget.
Detached Transmission::serve(Request request, Buffer data, RequestBudget::Share share) {
  try {
    Reply reply(request, session_.framing);
    const auto start = start_time();
    try {
      co_await execute(context_, request, data.bytes(), reply);
    } catch (const std::exception&) {
      report_failure(request, reply);
    }
    record_statistics(request, reply, start);
    data = Buffer();  // frees the payload before what may be a long wait for the client
    co_await replies_.send(reply);
  } catch (const std::bad_alloc&) {
    transport_.abort();
  }
  share = {};
  request_ended_.notify_all();
}

Task<> Transmission::reply_on_failure(const Request& request, Task<> work, Reply& reply) {
  try {
    co_await work;
  } catch (const std::exception&) {
    report_failure(request, reply);
  }
}

// Logs the exception that is being handled, and sets `reply` to the error.
void Transmission::report_failure(const Request& request, Reply& reply) {
  int code = 0;
  try {
    throw;
  } catch (const Error& error) {
    code = error.code();
    // A refused fast zero is an expected answer, so it is not logged.
    if (status_for(code, request) != Status::kNotSupported) log_failure(request, error.what());
  } catch (const std::bad_alloc&) {
    code = ENOMEM;
    log_failure(request, "out of memory");
  } catch (const std::exception& error) {
    code = EIO;
    log_failure(request, error.what());
  }
  reply.set_error(status_for(code, request), errno_text(code));
}

// Serves a request for which the shared budget has no room, by moving its data through one small
// buffer.
// REQUIRES: no other request is in flight, since a read's data bypasses the reply queue.
Task<> Transmission::serve_chunked(Request request, ConstBytes context_ids) {
  DISKPORT_ASSERT(budget_.in_flight() == 0);
  const auto start = start_time();
  Reply reply(request, session_.framing);
  if (request.command() == Command::kWrite) {
    const Buffer buffer(kChunkedBufferSize);
    co_await write_in_chunks(request, buffer.bytes(), reply);
  } else if (request.command() == Command::kRead) {
    const Buffer buffer(kChunkedBufferSize);
    co_await read_in_chunks(request, buffer.bytes(), reply);
  } else {
    if (request.is_change()) co_await require_changes_still_wanted(0);
    co_await reply_on_failure(request, execute(context_, request, context_ids, reply), reply);
  }
  record_statistics(request, reply, start);
  if (reply.size() != 0) co_await replies_.send(reply);
}

// Sends a successful reply itself, and leaves `reply` empty unless there is an error to report.
Task<> Transmission::read_in_chunks(const Request& request, Bytes buffer, Reply& reply) {
  Disk& disk = *session_.target.disk;
  const GuestOffset start = disk_offset(session_.target, request.offset);
  const auto part_at = [&](uint64_t done) {
    return buffer.first(std::min<uint64_t>(buffer.size(), request.length - done));
  };
  // The whole range is read once without being sent, because after the header has been sent an
  // error can only be reported by closing the connection.
  for (uint64_t done = 0; done < request.length; done += buffer.size()) {
    co_await reply_on_failure(request, disk.read(start + done, part_at(done)), reply);
    if (reply.size() != 0) co_return;
    co_await Yield();
    require_connection();
  }
  Reply header(request, session_.framing);
  header.set_data_header();
  co_await replies_.send(header);
  for (uint64_t done = 0; done < request.length; done += buffer.size()) {
    co_await disk.read(start + done, part_at(done));
    co_await transport_.send_bytes(part_at(done));
  }
}

// After an error the rest of the payload is still received, so that the next request can be found.
Task<> Transmission::write_in_chunks(const Request& request, Bytes buffer, Reply& reply) {
  const Export& target = session_.target;
  for (uint64_t done = 0; done < request.length;) {
    const uint64_t offset = request.offset + done;
    // Parts end at aligned disk offsets, so that no sector is written in two steps.
    const uint64_t room = buffer.size() - disk_offset(target, offset).within(buffer.size());
    const Bytes chunk = buffer.first(std::min(room, request.length - done));
    co_await reader_.take(chunk);
    co_await require_changes_still_wanted(request.length - done - chunk.size());
    if (reply.size() == 0)
      co_await reply_on_failure(request, write_data(context_, request, done, chunk), reply);
    done += chunk.size();
  }
  if (reply.size() == 0)
    co_await reply_on_failure(request, finish_change(target, request, reply), reply);
}

// Reads the clock only if statistics are kept.
ExportStatistics::Clock::time_point Transmission::start_time() const {
  return statistics_ != nullptr ? ExportStatistics::Clock::now()
                                : ExportStatistics::Clock::time_point();
}

void Transmission::record_statistics(const Request& request, const Reply& reply,
                                     ExportStatistics::Clock::time_point start) {
  if (statistics_ != nullptr)
    statistics_->record(request, reply.is_error(), ExportStatistics::Clock::now() - start);
}

void Transmission::log_failure(const Request& request, std::string_view cause) {
  const std::string message =
      fmt::format("{}: {} of {} bytes at {} failed: {}", peer_, name_of(request.command()),
                  request.length, request.offset, cause);
  if (warnings_logged_ == kMaxWarnings) {
    log::debug("{}", message);
    return;
  }
  ++warnings_logged_;
  log::warning("{}{}", message,
               warnings_logged_ == kMaxWarnings ? " (further ones only with -v)" : "");
}

}  // namespace diskport::nbd
