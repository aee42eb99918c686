#pragma once

#include "tests/crash/test_image.h"

namespace diskport::test {

// What is found in the files that a crash has left.
struct RecoveredState {
  // Opens copies of the files for writing, as a restarted server would, then reads and closes
  // them.
  static Task<RecoveredState> of(const TestImage& test_image, const SimulatedDisk::Files& files);

  std::string failure;  // Why they could not be opened or read, or "".
  bool has_backing = false;
  bool was_dirty = false;
  bool was_half_reverted = false;
  CheckResult before;  // The check of the files as the crash left them.
  CheckResult after;   // The check after they were opened and closed.
  std::vector<Version> disk;
  std::map<std::string, std::vector<Version>> snapshots;
  // For each consistent bitmap, which sectors it marks as dirty.
  std::map<std::string, std::vector<bool>> bitmaps;
  size_t enabled_bitmaps = 0;
  size_t inconsistent_bitmaps = 0;
  size_t half_deleted_snapshots = 0;
  uint64_t size = 0;
};

}  // namespace diskport::test
