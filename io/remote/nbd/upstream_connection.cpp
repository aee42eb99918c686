#include "io/remote/nbd/upstream_connection.h"

#include <poll.h>

#include <algorithm>
#include <array>
#include <bit>

#include "io/base/text.h"
#include "io/crypto/secret.h"
#include "io/remote/nbd/authorities.h"
#include "io/remote/retry.h"

namespace diskport {
namespace {

constexpr std::chrono::milliseconds kTimeCheckInterval{100};
// A flush, a trim or a zeroing may keep a sound server busy for this many times the time limit.
constexpr int kSlowCommandFactor = 4;
// While the server answers other commands, one may wait for this many times the time limit.
constexpr int kQueuedCommandFactor = 10;
// A reply of this size arrives within the time limit even over a slow link.
constexpr uint64_t kMaxUpstreamPayload = 4 * kMiB;
constexpr int64_t kMaxMinBlock = 64 * kKiB;

std::string libnbd_error() {
  const char* text = libnbd().nbd_get_error();
  std::string_view cause = text != nullptr ? text : "libnbd gives no cause";
  // The text starts with the name of a function, which tells the user nothing.
  if (const size_t colon = cause.find(": ");
      cause.starts_with("nbd_") && colon != std::string_view::npos)
    cause.remove_prefix(colon + 2);
  return std::string(cause);
}

bool cover_exactly(std::vector<HostRange> chunks, HostRange range) {
  std::ranges::sort(chunks);
  HostOffset next = range.offset;
  for (const HostRange& chunk : chunks) {
    if (chunk.offset != next) return false;
    next = chunk.end();
  }
  return next == range.end();
}

}  // namespace

UpstreamConnection::~UpstreamConnection() {
  if (!is_lost()) libnbd().nbd_aio_disconnect(handle_.get(), 0);
}

void UpstreamConnection::require_connected() const {
  if (is_lost()) throw TransientFailure(cause_);
}

Task<UpstreamExport> UpstreamConnection::connect(const std::string& uri, NamedBy named_by) {
  libnbd().nbd_add_meta_context(handle_.get(), LIBNBD_CONTEXT_BASE_ALLOCATION);
  libnbd().nbd_set_uri_allow_local_file(handle_.get(), named_by == NamedBy::kUser);
  if (named_by == NamedBy::kImage)
    libnbd().nbd_set_uri_allow_transports(handle_.get(), LIBNBD_ALLOW_TRANSPORT_TCP);
  if (uri.starts_with("nbds")) forbid_core_files();
  std::optional<Authorities> authorities;
  if (needs_authorities(uri)) {
    authorities.emplace(uri, options_);
    libnbd().nbd_set_tls_certificates(handle_.get(), authorities->directory().c_str());
  }
  const auto start = [&](Waiter waiter) {
    connecting_ = waiter;
    check_state(libnbd().nbd_aio_connect_uri(handle_.get(), uri.c_str()) < 0);
  };
  co_await Suspend(start);
  require_connected();
  co_return describe_export(uri);
}

UpstreamExport UpstreamConnection::describe_export(const std::string& uri) const {
  nbd_handle* handle = handle_.get();
  const int64_t size = libnbd().nbd_get_size(handle);
  const int64_t min_block =
      std::max<int64_t>(1, libnbd().nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM));
  const int64_t max_block = libnbd().nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);
  if (size < 0 || static_cast<uint64_t>(size) >= File::kUnknownSize || min_block > kMaxMinBlock ||
      !std::has_single_bit<uint64_t>(min_block) || (max_block > 0 && max_block < min_block))
    throw TransientFailure("the export's size or block size is not valid");
  const uint64_t max_payload =
      max_block > 0 ? std::min<uint64_t>(max_block, kMaxUpstreamPayload) : kMaxUpstreamPayload;
  if (!is_aligned(size, min_block)) {
    fail(EINVAL,
         "{}: its last {} bytes cannot be read, since the server takes only blocks of {}; lower "
         "that size on the server, or pad the disk",
         uri, size % min_block, min_block);
  }
  return {.size = static_cast<uint64_t>(size),
          .min_block = static_cast<uint64_t>(min_block),
          .max_payload = align_down(max_payload, min_block),
          .is_read_only = libnbd().nbd_is_read_only(handle) == 1,
          .can_flush = libnbd().nbd_can_flush(handle) == 1,
          .can_trim = libnbd().nbd_can_trim(handle) == 1,
          .can_zero = libnbd().nbd_can_zero(handle) == 1,
          .can_fast_zero = libnbd().nbd_can_fast_zero(handle) == 1,
          .has_block_status =
              libnbd().nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1};
}

Task<> UpstreamConnection::perform(UpstreamCommand& command) {
  require_connected();
  command.extent = {};
  const auto entry = in_flight_.insert(in_flight_.end(), {*this, command, changes_});
  const auto start = [&](Waiter waiter) {
    entry->waiter = waiter;
    check_state(send(*entry) < 0);
  };
  co_await Suspend(start);
  std::vector<HostRange> chunks = std::move(entry->chunks);
  in_flight_.erase(entry);
  if (command.error == ESHUTDOWN) drop("the server is shutting down");
  if (command.error != 0) co_return require_connected();
  // libnbd 1.14 takes a structured reply as complete even if it has left bytes out.
  if (command.type == UpstreamCommand::kRead && !cover_exactly(std::move(chunks), command.range))
    command.error = EPROTO;
}

int64_t UpstreamConnection::send(InFlight& in_flight) {
  const UpstreamCommand& command = in_flight.command;
  nbd_handle* handle = handle_.get();
  const uint64_t offset = command.range.offset.value();
  const uint64_t length = command.range.length;
  const nbd_completion_callback done{on_completion, &in_flight, nullptr};
  switch (command.type) {
    case UpstreamCommand::kRead:
      return libnbd().nbd_aio_pread_structured(handle, command.into.data(), length, offset,
                                               {on_chunk, &in_flight, nullptr}, done, 0);
    case UpstreamCommand::kBlockStatus:
      return libnbd().nbd_aio_block_status(
          handle, length, offset, {on_extents, &in_flight, nullptr}, done, LIBNBD_CMD_FLAG_REQ_ONE);
    case UpstreamCommand::kWrite:
      return libnbd().nbd_aio_pwrite(handle, command.data.data(), length, offset, done, 0);
    case UpstreamCommand::kZero:
      return libnbd().nbd_aio_zero(handle, length, offset, done, command.flags);
    case UpstreamCommand::kTrim: return libnbd().nbd_aio_trim(handle, length, offset, done, 0);
    case UpstreamCommand::kFlush: break;
  }
  return libnbd().nbd_aio_flush(handle, done, 0);
}

int UpstreamConnection::on_chunk(void* in_flight, const void* /*data*/, size_t length,
                                 uint64_t offset, unsigned status, int* error) {
  InFlight& read = *static_cast<InFlight*>(in_flight);
  // A sound reply has at most one chunk for each byte.
  if (read.chunks.size() == read.command.range.length) {
    *error = EPROTO;
    return -1;
  }
  if (status != LIBNBD_READ_ERROR) read.chunks.push_back({HostOffset(offset), length});
  return 0;
}

int UpstreamConnection::on_extents(void* in_flight, const char* context, uint64_t /*offset*/,
                                   uint32_t* entries, size_t count, int* /*error*/) {
  UpstreamCommand& command = static_cast<InFlight*>(in_flight)->command;
  // A hole need not read as zeros in NBD, so only the flag for zeros counts.
  if (count >= 2 && std::string_view(context) == LIBNBD_CONTEXT_BASE_ALLOCATION) {
    command.extent = {.length = std::min<uint64_t>(entries[0], command.range.length),
                      .is_hole = (entries[1] & LIBNBD_STATE_ZERO) != 0};
  }
  return 0;
}

int UpstreamConnection::on_completion(void* in_flight, int* error) {
  InFlight& ended = *static_cast<InFlight*>(in_flight);
  ended.connection.end(ended, *error);
  return 1;  // This tells libnbd to forget the command.
}

// The changes are counted here and not in perform(), because the connection may be lost before
// that resumes.
void UpstreamConnection::end(InFlight& in_flight, int error) {
  if (std::exchange(in_flight.has_ended, true)) return;
  UpstreamCommand& command = in_flight.command;
  command.error = error;
  if (error == 0 && command.is_change()) ++changes_;
  // libnbd gives this code to the commands of a dead connection, and a server cannot send it.
  if (error == ENOTCONN && command.is_change()) has_abandoned_changes_ = true;
  if (error == 0 && command.type == UpstreamCommand::kFlush)
    flushed_changes_ = std::max(flushed_changes_, in_flight.changes_before);
  last_heard_ = Clock::now();
  in_flight.waiter.wake();
}

void UpstreamConnection::drive(int wake_fd, std::chrono::milliseconds limit) {
  std::array<pollfd, 2> watched{{{wake_fd, POLLIN, 0}, {-1, 0, 0}}};
  pollfd& socket = watched[1];
  if (!is_lost()) {
    const unsigned direction = libnbd().nbd_aio_get_direction(handle_.get());
    socket.fd = libnbd().nbd_aio_get_fd(handle_.get());
    if ((direction & LIBNBD_AIO_DIRECTION_READ) != 0) socket.events |= POLLIN;
    if ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0) socket.events |= POLLOUT;
    if (connecting_ || !in_flight_.empty()) limit = std::min(limit, kTimeCheckInterval);
  }
  poll(watched.data(), watched.size(), static_cast<int>(limit.count()));
  if (socket.revents != 0) {
    // After an error or a hang-up, libnbd learns the cause from whichever call it was waiting for.
    const bool reads = (socket.events & POLLIN) != 0 && socket.revents != POLLOUT;
    check_state(
        (reads ? libnbd().nbd_aio_notify_read : libnbd().nbd_aio_notify_write)(handle_.get()) < 0);
  }
  if (!is_lost()) check_time();
}

void UpstreamConnection::check_state(bool has_failed) {
  if (has_failed || libnbd().nbd_aio_is_dead(handle_.get()) == 1) return drop(libnbd_error());
  if (libnbd().nbd_aio_is_closed(handle_.get()) == 1)
    return drop("the server has closed the connection");
  if (connecting_ && libnbd().nbd_aio_is_connecting(handle_.get()) != 1)
    std::exchange(connecting_, std::nullopt)->wake();
}

void UpstreamConnection::check_time() {
  const Clock::time_point now = Clock::now();
  if (connecting_ && now - last_heard_ > options_.attempt_timeout())
    return drop("timed out: the server does not negotiate; it may allow only one client");
  const auto oldest = std::ranges::find(in_flight_, false, &InFlight::has_ended);
  if (oldest == in_flight_.end()) return;
  const UpstreamCommand::Type type = oldest->command.type;
  const bool is_slow = type == UpstreamCommand::kFlush || type == UpstreamCommand::kTrim ||
                       type == UpstreamCommand::kZero;
  const std::chrono::seconds limit = options_.timeout * (is_slow ? kSlowCommandFactor : 1);
  if (now - std::max(oldest->sent, last_heard_) <= limit &&
      now - oldest->sent <= options_.timeout * kQueuedCommandFactor)
    return;
  drop(fmt::format("timed out: the server has not answered for {} s (if it is that slow, {})",
                   limit.count(), Remedy::kLongerTimeout));
}

void UpstreamConnection::drop(std::string cause) {
  if (is_lost()) return;
  cause_ = std::move(cause);
  // The handle goes first, so that libnbd has let go of the buffers when their owners resume.
  handle_.reset();
  for (InFlight& each : in_flight_) end(each, ENOTCONN);
  if (connecting_) std::exchange(connecting_, std::nullopt)->wake();
}

}  // namespace diskport
