#pragma once

#include "tests/crash/test_image.h"

namespace diskport::test {

// What is found in the files that a crash has left.
struct RecoveredState {
  // Opens them for writing, as a restarted server would, reads them and closes them.
  static Task<RecoveredState> of(const TestImage& test_image, const SimulatedDisk::Files& files);

  std::string failure;  // why they could not be opened or read, or ""
  bool was_dirty = false;
  CheckResult before;  // as left
  CheckResult after;   // as reopened and closed
  std::vector<Version> disk;
  std::map<std::string, std::vector<Version>> snapshots;
  // The consistent ones: which sectors each calls dirty.
  std::map<std::string, std::vector<bool>> bitmaps;
  size_t enabled_bitmaps = 0;
  size_t inconsistent_bitmaps = 0;
  size_t half_deleted_snapshots = 0;
  uint64_t size = 0;
};

}  // namespace diskport::test
