#include "io/local/write_behind.h"

#include <gtest/gtest.h>

namespace diskport::test {
namespace {

// Writes `length` bytes in small pieces and syncs. Returns how often write-back was to start.
int starts_in_burst(WriteBehind& write_behind, uint64_t length) {
  int starts = 0;
  for (uint64_t done = 0; done < length; done += 4 * kKiB)
    starts += write_behind.note_write(4 * kKiB) ? 1 : 0;
  write_behind.note_sync();
  return starts;
}

TEST(WriteBehind, BeginsOnceAClientHasFlushedSoon) {
  WriteBehind write_behind;
  EXPECT_EQ(starts_in_burst(write_behind, 2 * kMiB), 0);
  EXPECT_EQ(starts_in_burst(write_behind, 2 * kMiB), 4);
}

TEST(WriteBehind, IgnoresTheSyncOfAFewTables) {
  WriteBehind write_behind;
  starts_in_burst(write_behind, 8 * kKiB);
  EXPECT_EQ(starts_in_burst(write_behind, 2 * kMiB), 0);
  starts_in_burst(write_behind, 8 * kKiB);
  EXPECT_EQ(starts_in_burst(write_behind, 2 * kMiB), 4);
}

TEST(WriteBehind, EndsWhenAClientStopsFlushing) {
  WriteBehind write_behind;
  starts_in_burst(write_behind, 2 * kMiB);
  EXPECT_EQ(starts_in_burst(write_behind, 100 * kMiB), 32);
  EXPECT_EQ(starts_in_burst(write_behind, 2 * kMiB), 0);
}

}  // namespace
}  // namespace diskport::test
