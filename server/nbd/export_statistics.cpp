#include "server/nbd/export_statistics.h"

#include <algorithm>

namespace diskport {

void ExportStatistics::record(const nbd::Request& request, bool has_failed, Clock::duration time) {
  Counters& counters = commands[std::min<size_t>(request.type, kCommands - 1)];
  const auto nanoseconds = static_cast<uint64_t>(time / std::chrono::nanoseconds(1));
  ++counters.requests[static_cast<size_t>(
      std::ranges::lower_bound(kBounds, divide_up(nanoseconds, 1000)) - kBounds.begin())];
  counters.nanoseconds += nanoseconds;
  if (has_failed) {
    ++counters.errors;
  } else {
    counters.bytes += request.length;
  }
}

}  // namespace diskport
