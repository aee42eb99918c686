#include "io/local/pipe_file.h"

#include <fcntl.h>
#include <poll.h>

#include "io/async/offload.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// Repeats a read or a write until it makes progress or fails. Whoever shares the descriptor may
// have made it non-blocking.
template <typename Transfer>
ssize_t transfer_when_ready(int fd, short event, Transfer transfer) {
  for (;;) {
    const ssize_t result = transfer();
    if (result >= 0 || (errno != EAGAIN && errno != EINTR)) return result;
    pollfd ready{.fd = fd, .events = event, .revents = 0};
    poll(&ready, 1, -1);
  }
}

}  // namespace

PipeFile::PipeFile(UniqueFd fd, std::string name) : fd_(std::move(fd)), name_(std::move(name)) {
  // With the usual 64 KiB, both ends would spend much of their time waking each other.
  fcntl(fd_.get(), F_SETPIPE_SZ, static_cast<int>(kMiB));
}

Task<size_t> PipeFile::read_next(Bytes into) {
  return run_blocking([this, into] {
    const ssize_t got = transfer_when_ready(
        fd_.get(), POLLIN, [&] { return ::read(fd_.get(), into.data(), into.size()); });
    if (got < 0) fail_system(errno, "{}: cannot read it", name_);
    return static_cast<size_t>(got);
  });
}

void write_to_pipe(int fd, ConstBytes data, std::string_view name) {
  while (!data.empty()) {
    const ssize_t put =
        transfer_when_ready(fd, POLLOUT, [&] { return write(fd, data.data(), data.size()); });
    if (put <= 0) fail_system(put == 0 ? ENOSPC : errno, "{}: cannot write to it", name);
    data = data.subspan(static_cast<size_t>(put));
  }
}

}  // namespace diskport
