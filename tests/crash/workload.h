#pragma once

#include "tests/crash/recovered_state.h"

namespace diskport::test {

// Opens an image, lets several clients write, zero, trim and flush it at once, and closes it. It
// records the requests, so that it can tell what each sector may hold after a power loss.
class Workload {
 public:
  Workload(const TestImage& test_image, SimulatedDisk& storage, uint64_t seed, size_t steps)
      : test_image_(test_image),
        storage_(storage),
        random_(seed),
        steps_(steps),
        history_(TestImage::kSectors),
        first_requests_(TestImage::kSectors, kNever) {}

  // Has the clients flush after each change, and make mostly small writes.
  void flush_each_change() { flushes_each_change_ = true; }

  // A request that fails is added to errors(), and the clients go on. Returns a description of the
  // last wrong behaviour seen, such as data that does not read back, or "".
  // `admin` runs beside the clients.
  Task<std::string> run(Safekeeping safekeeping = {},
                        std::function<Task<>(OpenedImage&)> admin = {});

  // Describes the first sector that holds what it must not after a power loss at `moment`. Returns
  // "" if there is none.
  std::string judge(const std::vector<Version>& versions, Time moment) const;
  // Does the same for the death of the process, which may lose no change that was acknowledged.
  std::string judge_kill(const std::vector<Version>& versions, Time moment) const {
    return judge(versions, moment, moment);
  }
  // Does the same for a copy that was made between two moments.
  std::string judge_copy(const std::vector<Version>& versions, Time begun, Time ended) const {
    return judge(versions, ended, begun);
  }
  // Whether a request for the sector had begun by `moment`.
  bool was_requested(size_t sector, Time moment) const { return first_requests_[sector] <= moment; }
  // Returns the moment at which close() succeeded, or kNever.
  Time closed() const { return closed_; }
  const std::vector<int>& errors() const { return errors_; }

 private:
  // One request to change one sector.
  struct Attempt {
    Version version = kZeros;
    Time begun = 0;
    Time acknowledged = kNever;
  };

  struct Flush {
    Time begun = 0;
    Time acknowledged = 0;
  };

  std::string judge(const std::vector<Version>& versions, Time moment, Time flushed) const;
  Task<> act_as_client(Disk& disk, size_t client);
  Task<> change(Disk& disk, size_t first, size_t count);
  Task<> flush(Disk& disk);
  Task<bool> succeeds(Task<> request);
  // Like succeeds(), for a request that must work on a full disk too.
  Task<bool> succeeds_without_space(Task<> request, std::string_view name);

  const TestImage& test_image_;
  SimulatedDisk& storage_;
  std::mt19937_64 random_;
  const size_t steps_;
  bool flushes_each_change_ = false;
  std::vector<std::vector<Attempt>> history_;
  std::vector<Time> first_requests_;
  std::vector<Flush> flushes_;
  Version next_version_ = kOriginal + 1;
  Time closed_ = kNever;
  std::vector<int> errors_;
  std::string complaint_;
};

// Returns how the state left by a power loss at `moment` breaks the promise, or "". The promise is:
// - The image opens, and has no corruption.
// - Snapshots are unchanged, and a bitmap that claims to be consistent has every changed sector.
// - Once close() has returned, the image is clean and its bitmaps are consistent.
// - Every sector holds what was last flushed, or something that was written since.
std::string broken_promise(const TestImage& test_image, const Workload& workload,
                           const RecoveredState& found, Time moment);

// Returns how many states to try in all, which $DISKPORT_CRASH_STATES may say.
uint64_t wanted_crash_states();

}  // namespace diskport::test
