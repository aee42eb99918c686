#include "server/process/preparation.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/resource.h>
#include <unistd.h>

#include <csignal>
#include <tuple>

#include "io/base/bytes.h"

namespace diskport {

void prepare_process() {
  // If a standard stream were closed, an image could get its descriptor and be overwritten by the
  // log.
  for (int fd = 0; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) _exit(1);
  }
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  std::ignore = std::signal(SIGXFSZ, SIG_IGN);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
  // By default, malloc keeps large freed buffers, and reserves 64 MiB for each thread.
  mallopt(M_MMAP_THRESHOLD, 2 * kMiB);
  mallopt(M_TRIM_THRESHOLD, 16 * kMiB);
  rlimit address_space{};
  getrlimit(RLIMIT_AS, &address_space);
  mallopt(M_ARENA_MAX, address_space.rlim_cur == RLIM_INFINITY ? 4 : 1);
}

}  // namespace diskport
