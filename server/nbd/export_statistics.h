#pragma once

#include <array>
#include <atomic>
#include <chrono>

#include "server/nbd/request.h"

namespace diskport {

// The counters of one export. Thread-safe.
class ExportStatistics {
 public:
  using Clock = std::chrono::steady_clock;

  // The upper bounds of the latency histogram, in microseconds.
  static constexpr std::array<uint64_t, 12> kBounds{
      10, 30, 100, 300, 1'000, 3'000, 10'000, 30'000, 100'000, 300'000, 1'000'000, 10'000'000};
  // There is one set of counters for each command number, and a last one for unknown commands.
  static constexpr size_t kCommands = 9;

  struct Counters {
    std::atomic<uint64_t> bytes = 0;
    std::atomic<uint64_t> errors = 0;
    std::atomic<uint64_t> nanoseconds = 0;
    std::array<std::atomic<uint64_t>, kBounds.size() + 1>
        requests{};  // one for each latency bucket
  };

  void record(const nbd::Request& request, bool has_failed, Clock::duration time);

  std::array<Counters, kCommands> commands;
  std::atomic<int64_t> connections = 0;
};

}  // namespace diskport
