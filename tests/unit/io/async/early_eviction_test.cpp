#include "io/async/early_eviction.h"

#include <gtest/gtest.h>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

// A file of 4 MiB blocks, which are named by their number, in a cache that holds 15 of them.
class EarlyEvictionTest : public testing::Test {
 protected:
  static constexpr uint64_t kSize = 4 * kMiB;

  void read_randomly(uint64_t block) {
    if (load(block)) eviction.note_random_miss(block, kSize);
    eviction.note_read(block, kSize, 4 * kKiB, false);
  }
  void read_randomly(uint64_t first, uint64_t end) {
    for (uint64_t block = first; block < end; ++block) read_randomly(block);
  }
  void read_in_order(uint64_t block, uint64_t length) {
    load(block);
    eviction.note_read(block, kSize, length, true);
  }
  bool is_cached(uint64_t block) const { return blocks.find(block) != nullptr; }

  // Returns false if the block was cached already.
  bool load(uint64_t block) {
    if (is_cached(block)) return false;
    runner.run(blocks.get(block, []() -> Task<Buffer> { co_return Buffer(kSize); }));
    return true;
  }

  TestRuntime runner{Aio::kThreads, 64 * kMiB};
  Cache::Partition blocks{runner.runtime.cache};
  EarlyEviction eviction{runner.runtime.cache, blocks};
};

TEST_F(EarlyEvictionTest, ACopyThatSkipsHeadersKeepsOnlyItsLastBlocks) {
  read_in_order(0, kSize / 2);
  for (uint64_t block = 1; block <= 10; ++block) read_in_order(block, kSize - kKiB);
  for (uint64_t block = 1; block <= 10; ++block) {
    EXPECT_EQ(is_cached(block), block > 7) << block;
    EXPECT_TRUE(eviction.is_finished(block));
  }
  EXPECT_TRUE(is_cached(0));
  EXPECT_FALSE(eviction.is_finished(0));
}

TEST_F(EarlyEvictionTest, ASecondPassStartsAfresh) {
  for (uint64_t block = 0; block < 10; ++block) read_in_order(block, kSize);
  read_in_order(0, kKiB);
  EXPECT_FALSE(eviction.is_finished(1));
}

TEST_F(EarlyEvictionTest, BlocksThatAreReadOverAndOverAreDecodedOnce) {
  constexpr uint64_t kBlocks = 8;
  for (uint64_t step = 0; step < 1000 * kBlocks; ++step) {
    const uint64_t block = step / 100 % kBlocks;
    ASSERT_EQ(load(block), step % 100 == 0 && step < 100 * kBlocks) << step;
    read_in_order(block, 64 * kKiB);
  }
}

TEST_F(EarlyEvictionTest, ScatteredReadsFillHalfOfTheCacheAndThenDisplaceNothing) {
  read_randomly(0, 100);
  for (uint64_t block = 0; block < 100; ++block)
    EXPECT_EQ(is_cached(block), block < 7 || block >= 97) << block;
}

TEST_F(EarlyEvictionTest, ABlockStaysIfItIsReadAgainOrMissedAgainSoon) {
  read_randomly(0, 10);
  read_randomly(9);
  read_randomly(10, 16);
  ASSERT_FALSE(is_cached(10));
  read_randomly(10);
  read_randomly(16, 100);
  EXPECT_TRUE(is_cached(9));
  EXPECT_TRUE(is_cached(10));
}

}  // namespace
}  // namespace diskport::test
