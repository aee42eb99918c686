#pragma once

#include "tests/crash/test_image.h"

namespace diskport::test {

// Seeded writes, zeroings, trims and flushes from several clients at once, from opening the image
// to closing it, and the record of what each sector may hold at any moment.
class Workload {
 public:
  Workload(const TestImage& test_image, SimulatedDisk& storage, uint64_t seed, size_t steps)
      : test_image_(test_image),
        storage_(storage),
        random_(seed),
        steps_(steps),
        history_(TestImage::kSectors) {}

  // Errors do not end it. Returns the first thing that it saw go wrong otherwise, or "".
  Task<std::string> run();

  // The first sector that holds what it must not after a power loss at `moment`, or "".
  std::string judge(const std::vector<Version>& versions, Time moment) const;
  bool has_changed(size_t sector) const { return !history_[sector].empty(); }
  // When close() had returned.
  Time closed() const { return closed_; }
  const std::vector<int>& errors() const { return errors_; }

 private:
  struct Attempt {
    Version version = kZeros;
    Time begun = 0;
    Time acknowledged = kNever;
  };

  struct Flush {
    Time begun = 0;
    Time acknowledged = 0;
  };

  Task<> act_as_client(Disk& disk, size_t client);
  Task<> change(Disk& disk, size_t first, size_t count);
  Task<> flush(Disk& disk);
  Task<bool> succeeds(Task<> request);
  // For a request that must work on a full disk too.
  Task<bool> succeeds_without_space(Task<> request, std::string_view name);

  const TestImage& test_image_;
  SimulatedDisk& storage_;
  std::mt19937_64 random_;
  const size_t steps_;
  std::vector<std::vector<Attempt>> history_;
  std::vector<Flush> flushes_;
  Version next_version_ = kOriginal + 1;
  Time closed_ = kNever;
  std::vector<int> errors_;
  std::string complaint_;
};

}  // namespace diskport::test
