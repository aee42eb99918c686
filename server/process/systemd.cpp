#include "server/process/systemd.h"

#include <systemd/sd-daemon.h>

namespace diskport::systemd {

std::vector<UniqueFd> take_sockets() {
  std::vector<UniqueFd> sockets;
  const int count = sd_listen_fds(/*unset_environment=*/1);
  for (int index = 0; index < count; ++index)
    sockets.push_back(UniqueFd(SD_LISTEN_FDS_START + index));
  return sockets;
}

void notify(const char* state) { sd_notify(0, state); }

std::optional<std::chrono::microseconds> watchdog_interval() {
  uint64_t limit = 0;
  if (sd_watchdog_enabled(0, &limit) <= 0) return std::nullopt;
  return std::chrono::microseconds(limit / 3);
}

}  // namespace diskport::systemd
