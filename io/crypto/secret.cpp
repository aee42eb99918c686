#include "io/crypto/secret.h"

#include <fcntl.h>

#include "io/base/access_advice.h"
#include "io/base/error.h"
#include "io/base/unique_fd.h"

namespace diskport {
namespace {

// It reads straight from the descriptor, so that no library's buffer keeps a copy.
Secret read_secret(int fd, const std::string& name, bool stop_at_newline) {
  constexpr size_t kMaxSecretSize = 1 * kMiB;
  Secret space(kMaxSecretSize + 1);
  size_t size = 0;
  while (!stop_at_newline || size == 0 || space.bytes()[size - 1] != '\n') {
    const ssize_t got = read(fd, &space.bytes()[size], space.size() - size);
    if (got < 0) fail_system(errno, "{}: cannot read it", name);
    if (got == 0) break;
    size += static_cast<size_t>(got);
    if (size > kMaxSecretSize) fail(EFBIG, "{}: it has over 1 MiB; is it the right file?", name);
  }
  return Secret(space.bytes().first(size));
}

}  // namespace

Secret read_secret_line(int fd, const std::string& name) { return read_secret(fd, name, true); }

Secret read_secret_file(const std::filesystem::path& path) {
  const UniqueFd fd(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!fd) fail_to_access(path, "open it", errno);
  return read_secret(fd.get(), path, false);
}

}  // namespace diskport
