#include "io/local/pipe_file.h"

#include <fcntl.h>
#include <poll.h>

#include "io/async/offload.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// Returns false if nothing has happened within a tenth of a second.
bool wait_for(int fd, short event) {
  constexpr int kMilliseconds = 100;
  pollfd ready{.fd = fd, .events = event, .revents = 0};
  return poll(&ready, 1, kMilliseconds) > 0;
}

// Whoever shares a descriptor may have made it non-blocking.
bool should_try_again(ssize_t result) { return result < 0 && (errno == EAGAIN || errno == EINTR); }

}  // namespace

PipeFile::PipeFile(UniqueFd fd, std::string name) : fd_(std::move(fd)), name_(std::move(name)) {
  // With the usual 64 KiB, both ends would spend much of their time waking each other.
  fcntl(fd_.get(), F_SETPIPE_SZ, static_cast<int>(kMiB));
}

Task<size_t> PipeFile::read_next(Bytes into) {
  return run_blocking([this, into, &runtime = Scheduler::current().runtime()] {
    while (!runtime.is_stopping) {
      if (!wait_for(fd_.get(), POLLIN)) continue;
      const ssize_t got = ::read(fd_.get(), into.data(), into.size());
      if (got >= 0) return static_cast<size_t>(got);
      if (!should_try_again(got)) fail_system(errno, "{}: cannot read it", name_);
    }
    fail(ECANCELED, "{}: reading it has been given up", name_);
  });
}

void write_to_pipe(int fd, ConstBytes data, std::string_view name) {
  while (!data.empty()) {
    const ssize_t put = write(fd, data.data(), data.size());
    if (should_try_again(put)) {
      wait_for(fd, POLLOUT);
      continue;
    }
    if (put <= 0) fail_system(put == 0 ? ENOSPC : errno, "{}: cannot write to it", name);
    data = data.subspan(static_cast<size_t>(put));
  }
}

}  // namespace diskport
