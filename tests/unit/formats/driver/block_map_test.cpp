#include "formats/driver/block_map.h"

#include <gtest/gtest.h>

#include "io/local/scratch_file.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

// More pages than the builder keeps open, in an order that makes it reopen them.
TEST(BlockMap, KeepsScatteredBlocks) {
  TestRuntime runner;
  const auto index = std::make_shared<IndexFile>(make_scratch_file_anywhere(), HostOffset(0));
  BlockMapBuilder builder(*index, "archive");
  std::map<uint64_t, uint64_t> expected;
  std::mt19937_64 random(1);
  for (int step = 0; step < 6000; ++step) expected[random() % 1'500'000] = random() | 1;
  for (uint64_t block = 2'000'000; block < 2'002'000; ++block) expected[block] = 7;
  std::vector<std::pair<uint64_t, uint64_t>> shuffled(expected.begin(), expected.end());
  std::ranges::shuffle(shuffled, random);
  for (const auto& [block, value] : shuffled) *runner.run(builder.entry(block)) = value;
  const auto map =
      runner.run(BlockMap::load(index, runner.run(builder.finish()), runner.runtime.cache));

  std::map<uint64_t, uint64_t> found;
  for (uint64_t block = 0; block < 3'000'000;) {
    const BlockMap::Extent segment = runner.run(map->find(block, 100'000));
    for (const uint64_t end = block + segment.blocks; block < end; ++block) {
      if (segment.value != 0) found[block] = segment.value;
    }
  }
  EXPECT_EQ(found, expected);
}

}  // namespace
}  // namespace diskport::test
