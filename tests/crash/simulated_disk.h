#pragma once

#include <random>
#include <set>

#include "tests/support/memory_file.h"

namespace diskport::test {

// Counts the events of a simulation.
using Time = uint64_t;
inline constexpr Time kNever = UINT64_MAX;

class SimulatedFile;

// Simulated storage under one loop. Its files take a seeded, random time over each call, record
// what they are told to do, and can say afterwards what a power loss at any moment could have left.
class SimulatedDisk {
 public:
  using Files = std::vector<ByteVector>;
  static constexpr uint64_t kBlockSize = 4 * kKiB;

  enum class Punching : uint8_t {
    kWorks,
    kIsMissing,
    // As on a thin volume: every call first drops the range's cached writes. Zeroing is then
    // refused, and a discard takes effect only in whole chunks.
    kDropsCachedWrites,
  };

  struct Faults {
    uint64_t failing_call = UINT64_MAX;  // counting all calls on all files
    int error = 0;
    std::string dropped_barrier{};  // a sync at this call site does nothing
    Punching punching = Punching::kWorks;
    bool ignores_write_back = false;
    // The files are sparse, and at first take only the blocks that are not all zeros.
    uint64_t free_blocks = UINT32_MAX;
  };

  SimulatedDisk(Files initial, uint64_t seed, Faults faults);

  std::shared_ptr<File> file(size_t index) const;
  Files contents() const;
  Time tick() { return ++now_; }
  Time now() const { return now_; }

  // All that was synced before `moment`, and any subset of the rest, torn at sectors.
  Files after_power_loss(Time moment, std::mt19937_64& random) const;
  // The moments just before each sync ended, when most is at stake.
  const std::vector<Time>& critical_moments() const { return critical_moments_; }
  const std::set<std::string>& barriers() const { return barriers_; }
  uint64_t free_blocks() const { return free_blocks_; }
  uint64_t calls() const { return calls_; }
  bool is_injecting_no_error() const { return faults_.error == 0; }
  bool has_failed_to_sync() const { return has_failed_to_sync_; }

 private:
  friend SimulatedFile;

  struct Change {
    // Carries out the part of it between two offsets.
    void apply(uint64_t from, uint64_t to, Bytes bytes) const;

    enum Kind : uint8_t { kWrite, kZero, kResize };

    Kind kind = kWrite;
    size_t file = 0;
    uint64_t offset = 0;  // for kResize, the size
    uint64_t length = 0;
    ByteVector data{};
    bool extends_file = false;
    Time made = 0;
    Time durable = kNever;
  };

  const Files initial_;
  const Faults faults_;
  uint64_t free_blocks_;
  std::mt19937_64 random_;
  std::vector<std::shared_ptr<SimulatedFile>> files_;
  std::vector<Change> changes_;
  std::vector<Time> critical_moments_;
  std::set<std::string> barriers_;
  Time now_ = 0;
  uint64_t calls_ = 0;
  bool has_failed_to_sync_ = false;
};

}  // namespace diskport::test
