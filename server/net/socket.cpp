#include "server/net/socket.h"

#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <climits>

#include "io/base/error.h"
#include "server/net/asio_awaiter.h"

namespace diskport {
namespace {

namespace asio = boost::asio;
using Stream = asio::generic::stream_protocol;

void set_option(int fd, int level, int name, int value) {
  setsockopt(fd, level, name, &value, sizeof value);
}

int family_of(int fd) {
  int family = AF_UNIX;
  socklen_t size = sizeof family;
  getsockopt(fd, SOL_SOCKET, SO_DOMAIN, &family, &size);
  return family;
}

// An idle peer that has vanished is noticed within two minutes. TCP_USER_TIMEOUT would hasten that
// when replies are pending, but would also reset a live client that is merely paused.
void tune_tcp(int fd) {
  constexpr int kIdleSeconds = 60;
  constexpr int kKeepaliveIntervalSeconds = 10;
  constexpr int kKeepaliveCount = 6;
  set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, kIdleSeconds);
  set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, kKeepaliveIntervalSeconds);
  set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, kKeepaliveCount);
}

// Removes the first `bytes` bytes from `fragments`, and any empty entries that then come first.
void consume(std::span<iovec>& fragments, size_t bytes) {
  for (; !fragments.empty() && bytes >= fragments[0].iov_len; fragments = fragments.subspan(1)) {
    bytes -= fragments[0].iov_len;
  }
  if (bytes == 0) return;
  fragments[0].iov_base = static_cast<uint8_t*>(fragments[0].iov_base) + bytes;
  fragments[0].iov_len -= bytes;
}

}  // namespace

struct Socket::State {
  State(asio::io_context& context, int descriptor)
      : fd(descriptor), family(family_of(fd)), socket(context) {}

  const int fd;
  const int family;
  Stream::socket socket;
  uint64_t receivable = UINT64_MAX;  // bytes until receive_some() reports the end of the stream
  bool has_stopped_receiving = false;
};

Socket::Socket(EventLoop& loop, UniqueFd fd, std::string unread)
    : state_(std::make_unique<State>(loop.context(), fd.get())),
      unread_(std::move(unread)),
      unread_size_(unread_.size()) {
  state_->socket.assign(Stream(state_->family, 0), fd.get());
  fd.release();
  state_->socket.native_non_blocking(true);
  if (state_->family != AF_UNIX) tune_tcp(state_->fd);
}

Socket::~Socket() = default;

Task<size_t> Socket::receive_some(Bytes into) {
  if (state_->receivable == 0) co_return 0;
  if (!unread_.empty()) {
    const size_t taken = unread_.copy(reinterpret_cast<char*>(into.data()), into.size());
    unread_size_ = unread_.erase(0, taken).size();
    bytes_taken_ += taken;
    co_return taken;
  }
  const AsioResult result = co_await AsioAwaiter([&](auto handler) {
    state_->socket.async_read_some(asio::buffer(into.data(), into.size()), handler);
  });
  if (result.error && result.error != asio::error::eof &&
      result.error != asio::error::operation_aborted) {
    fail_system(result.error.value(), "cannot receive");
  }
  state_->receivable -= std::min(state_->receivable, result.value);
  bytes_taken_ += result.value;
  co_return result.value;
}

// After stop_receiving(), the incoming side counts as closed whatever the client has done.
bool Socket::has_hung_up() const {
  const short events = state_->has_stopped_receiving ? 0 : POLLRDHUP;
  pollfd closed{.fd = state_->fd, .events = events, .revents = 0};
  return poll(&closed, 1, 0) == 1;
}

// In this order, a receive in between makes the sum too low and never too high.
uint64_t Socket::bytes_arrived() const {
  const uint64_t taken = bytes_taken_;
  int unread = 0;
  ioctl(state_->fd, SIOCINQ, &unread);
  return taken + unread_size_ + static_cast<uint64_t>(unread);
}

// Calls sendmsg() directly and waits only if that would block, since there is nearly always room.
Task<> Socket::send(std::span<iovec> fragments, More more) {
  consume(fragments, 0);
  while (!fragments.empty()) {
    msghdr message{};
    message.msg_iov = fragments.data();
    message.msg_iovlen = std::min<size_t>(fragments.size(), IOV_MAX);
    const ssize_t sent =
        sendmsg(state_->fd, &message, MSG_NOSIGNAL | (more == More::kYes ? MSG_MORE : 0));
    if (sent >= 0) {
      consume(fragments, static_cast<size_t>(sent));
    } else {
      co_await wait_for_room(errno);
    }
  }
}

Task<> Socket::send_from(Pipe& pipe, uint64_t length) {
  while (length > 0) {
    const int64_t sent = pipe.drain(state_->fd, length);
    if (sent >= 0) {
      length -= static_cast<uint64_t>(sent);
    } else {
      co_await wait_for_room(static_cast<int>(-sent));
    }
  }
}

// Waits until the socket is writable after a send has failed with `error`, or fails if retrying
// cannot help.
Task<> Socket::wait_for_room(int error) {
  if (error != EAGAIN && error != EINTR) fail_system(error, "cannot send");
  co_await AsioAwaiter(
      [this](auto handler) { state_->socket.async_wait(Stream::socket::wait_write, handler); });
}

void Socket::abort() {
  is_aborted_ = true;
  state_->receivable = 0;
  shutdown(state_->fd, SHUT_RDWR);
}

// A send that is cancelled along with the receive only tries again.
void Socket::interrupt_receiving() {
  state_->receivable = 0;
  boost::system::error_code ignored;
  std::ignore = state_->socket.cancel(ignored);
}

void Socket::stop_receiving() {
  state_->has_stopped_receiving = true;
  shutdown(state_->fd, SHUT_RD);
  // TCP still accepts data after SHUT_RD, so the bytes that may yet be received are limited too.
  // The margin is for a receive that has completed but has not been handled yet.
  boost::system::error_code ignored;
  state_->receivable =
      std::min<uint64_t>(state_->receivable, state_->socket.available(ignored) + kMiB);
}

// With both directions shut down, TCP would answer any further data with a reset.
void Socket::stop_sending() {
  if (!state_->has_stopped_receiving) shutdown(state_->fd, SHUT_WR);
}

uint64_t Socket::unacknowledged_bytes() const {
  tcp_info connection{};
  socklen_t size = sizeof connection;
  int bytes = 0;
  if (getsockopt(state_->fd, IPPROTO_TCP, TCP_INFO, &connection, &size) != 0 ||
      connection.tcpi_state == TCP_CLOSE || ioctl(state_->fd, SIOCOUTQ, &bytes) != 0) {
    return 0;
  }
  return static_cast<uint64_t>(bytes);
}

void Socket::enlarge_buffer() {
  if (state_->family == AF_UNIX) set_option(state_->fd, SOL_SOCKET, SO_SNDBUF, 2 * kMiB);
}

}  // namespace diskport
