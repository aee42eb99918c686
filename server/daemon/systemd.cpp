#include "server/daemon/systemd.h"

#include <systemd/sd-daemon.h>
#include <cstdlib>

namespace diskport::systemd {

std::vector<UniqueFd> take_sockets() {
  std::vector<UniqueFd> sockets(std::max(sd_listen_fds(/*unset_environment=*/1), 0));
  for (int fd = SD_LISTEN_FDS_START; UniqueFd & socket : sockets) socket = UniqueFd(fd++);
  return sockets;
}

bool is_supervised() { return secure_getenv("NOTIFY_SOCKET") != nullptr; }

void notify(const char* state) { sd_notify(0, state); }

std::optional<std::chrono::microseconds> watchdog_interval() {
  constexpr uint64_t kNotificationsPerTimeout = 3;
  uint64_t limit = 0;
  if (sd_watchdog_enabled(0, &limit) <= 0) return std::nullopt;
  return std::chrono::microseconds(limit / kNotificationsPerTimeout);
}

}  // namespace diskport::systemd
