#include "io/async/cache.h"

#include <gtest/gtest.h>

#include "io/async/early_eviction.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

Task<Buffer> slow_block(uint64_t key, std::atomic<int>& loads) {
  ++loads;
  co_await run_compute([] {});
  if (key == 13) fail(EIO, "unlucky");
  co_return Buffer::copy_of(ByteVector(4 * kKiB, static_cast<uint8_t>(key)));
}

Task<> fetch(Cache::Partition& blocks, uint64_t key, std::atomic<int>& loads) {
  const Cache::Loader loader = [&] { return slow_block(key, loads); };
  const Cache::Block block = co_await blocks.get(key, loader);
  EXPECT_EQ(block->bytes().back(), static_cast<uint8_t>(key));
}

Task<> fetch_range(Cache::Partition& blocks, uint64_t first, uint64_t end,
                   std::atomic<int>& loads) {
  for (uint64_t key = first; key < end; ++key) co_await fetch(blocks, key, loads);
}

TEST(Cache, StaysWithinItsBudgetAndKeepsWhatIsHeld) {
  TestRuntime runner(Aio::kThreads, 100 * kKiB);
  std::atomic<int> loads = 0;
  {
    Cache::Partition blocks(runner.runtime.cache);
    runner.run(fetch(blocks, 1, loads));
    const Cache::Block held = blocks.find(1);
    runner.run(fetch_range(blocks, 100, 600, loads));
    EXPECT_LE(runner.runtime.cache.used(), 100 * kKiB);
    EXPECT_GT(runner.runtime.cache.used(), 80 * kKiB);
    EXPECT_EQ(blocks.find(1), held);
    EXPECT_EQ(blocks.find(100), nullptr);
  }
  EXPECT_EQ(runner.runtime.cache.used(), 0U);
}

TEST(Cache, AScanTakesLittleRoomAndPushesNothingOut) {
  TestRuntime runner(Aio::kThreads, 8 * kMiB);
  std::atomic<int> loads = 0;
  {
    Cache::Partition blocks(runner.runtime.cache);
    runner.run(fetch_range(blocks, 100, 200, loads));
    EarlyEviction eviction(runner.runtime.cache, blocks);
    const auto scan = [&](uint64_t key) {
      runner.run(fetch(blocks, key, loads));
      eviction.note_scanned(key, blocks.find(key)->size());
    };
    scan(1);
    const Cache::Block held = blocks.find(1);
    for (uint64_t key = 1000; key < 5000; ++key) scan(key);
    EXPECT_LE(runner.runtime.cache.used(), 3 * kMiB);
    EXPECT_EQ(blocks.find(1), held);
    EXPECT_NE(blocks.find(4999), nullptr);
    runner.run(fetch_range(blocks, 100, 200, loads));
    EXPECT_EQ(loads, 100 + 1 + 4000);
  }
  EXPECT_EQ(runner.runtime.cache.used(), 0U);
}

TEST(Cache, ConcurrentReadersShareOneLoad) {
  TestRuntime runner;
  Cache::Partition blocks(runner.runtime.cache);
  std::atomic<int> loads = 0;
  on_threads(runner.runtime, 4, [&](size_t) { return fetch_range(blocks, 100, 400, loads); });
  EXPECT_EQ(loads, 300);
}

TEST(Cache, AFailedLoadIsTriedAgainByTheNextReader) {
  TestRuntime runner;
  Cache::Partition blocks(runner.runtime.cache);
  std::atomic<int> loads = 0;
  std::array both{fetch(blocks, 13, loads), fetch(blocks, 13, loads)};
  EXPECT_EQ(runner.error_of(when_all(both)), EIO);
  EXPECT_EQ(loads, 2);
}

}  // namespace
}  // namespace diskport::test
