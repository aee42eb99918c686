#include "server/net/acceptor.h"

#include <fcntl.h>
#include <sys/socket.h>

#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {
namespace {

UniqueFd open_spare() { return UniqueFd(open("/", O_PATH | O_CLOEXEC)); }

UniqueFd accept_from(const Listener& listener) {
  return UniqueFd(accept4(listener.fd(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
}

}  // namespace

Acceptor::Acceptor(EventLoop& loop, std::unique_ptr<Listener> listener, Handler on_client)
    : listener_(std::move(listener)),
      on_client_(std::move(on_client)),
      watch_(loop, listener_->fd()),
      retry_timer_(loop),
      spare_fd_(open_spare()),
      accepting_(accept_clients()) {
  accepting_.start();
}

Task<> Acceptor::accept_clients() {
  for (;;) {
    const bool is_open = co_await watch_.readable();
    if (!is_open) co_return;
    if (UniqueFd socket = accept_from(*listener_)) {
      is_rejecting_ = false;
      on_client_(std::move(socket));
    } else if (errno != EAGAIN && errno != ECONNABORTED) {
      reject_client(errno);
      co_await retry_timer_.sleep(std::chrono::milliseconds(1));
    }
  }
}

// Accepts a connection with the spare descriptor and closes it at once. If it stayed in the
// backlog, the client would hang and the listener would stay readable.
void Acceptor::reject_client(int error) {
  if (!std::exchange(is_rejecting_, true)) {
    log::warning("turning clients away: {}; raise the limit on open files", errno_text(error));
  }
  spare_fd_ = UniqueFd();
  accept_from(*listener_);
  spare_fd_ = open_spare();
}

Task<> Acceptor::stop() {
  watch_.cancel();
  co_await accepting_;
}

}  // namespace diskport
