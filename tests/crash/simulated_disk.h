#pragma once

#include <functional>
#include <random>
#include <set>

#include "tests/support/memory_file.h"

namespace diskport::test {

// Simulated time, which advances by one with each event.
using Time = uint64_t;
inline constexpr Time kNever = UINT64_MAX;

class SimulatedFile;

// Storage that records every change to its files, and can say afterwards what a power loss at
// any moment could have left. Each call takes a seeded, random time, so that concurrent calls
// finish in varying order. It is for use from one event loop.
class SimulatedDisk {
 public:
  using Files = std::vector<ByteVector>;
  static constexpr uint64_t kBlockSize = 4 * kKiB;

  enum class Punching : uint8_t {
    kWorks,
    kIsMissing,
    // As on a thinly provisioned device, every attempt first drops the range's cached writes.
    // Zeroing is then refused, and a discard takes effect only in whole chunks.
    kDropsCachedWrites,
  };

  struct Faults {
    uint64_t failing_call = UINT64_MAX;  // Calls are numbered across all files.
    int error = 0;                       // The errno value with which that call fails.
    std::string dropped_barrier{};       // A sync at this call site does nothing.
    Punching punching = Punching::kWorks;
    bool ignores_write_back = false;
    // How many more blocks the files may take. At first they have only those that are not zeros.
    uint64_t free_blocks = UINT32_MAX;
  };

  SimulatedDisk(Files initial, uint64_t seed, Faults faults);

  // Has `observer` called before and after each call to a file takes effect.
  void observe(std::function<void()> observer) { observer_ = std::move(observer); }
  // Returns the storage as the next process finds it if this one is killed now. The page cache has
  // all changes, and those that are not durable can still be lost.
  std::unique_ptr<SimulatedDisk> after_kill(Faults faults) const;

  // Returns null if there is no such file.
  std::shared_ptr<File> file(size_t index) const;
  Files contents() const;
  Time tick() { return ++now_; }
  Time now() const { return now_; }

  // Returns the files with every change that was durable at `moment`, and a random subset of the
  // others made by then. Some of those are torn at sector boundaries.
  Files after_power_loss(Time moment, std::mt19937_64& random) const;
  // Returns the moments just before each sync ended, when the most changes were not yet durable.
  const std::vector<Time>& critical_moments() const { return critical_moments_; }
  // Returns the call sites of all syncs so far, in the form that Faults::dropped_barrier takes.
  const std::set<std::string>& barriers() const { return barriers_; }
  uint64_t free_blocks() const { return free_blocks_; }
  uint64_t calls() const { return calls_; }
  bool is_injecting_no_error() const { return faults_.error == 0; }
  bool has_failed_to_sync() const { return has_failed_to_sync_; }

 private:
  friend SimulatedFile;

  struct Change {
    // Applies the change to the file's `bytes`, but only between two offsets.
    void apply(uint64_t from, uint64_t to, Bytes bytes) const;

    enum Kind : uint8_t { kWrite, kZero, kResize };

    Kind kind = kWrite;
    size_t file = 0;
    uint64_t offset = 0;  // For kResize, this is the new size.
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
  std::function<void()> observer_;
  Time now_ = 0;
  uint64_t calls_ = 0;
  bool has_failed_to_sync_ = false;
};

}  // namespace diskport::test
