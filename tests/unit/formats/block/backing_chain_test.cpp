#include "formats/block/backing_chain.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"
#include "tests/unit/formats/block/fake_layer.h"

namespace diskport::test {
namespace {

// The model of a chain: its layers are painted over each other from the bottom up. A lost byte is
// -1.
std::vector<int> flattened_chain(const std::vector<std::string>& drawings, uint64_t block_size) {
  std::vector<int> disk;
  for (size_t layer = drawings.size(); layer-- > 0;) {
    disk.resize(drawings[layer].size() * block_size);
    const ByteVector data = noise(disk.size(), layer);
    for (size_t at = 0; at < disk.size(); ++at) {
      const char block = drawings[layer][at / block_size];
      if (block == 'D' || block == 'E') disk[at] = data[at];
      if (block == 'Z') disk[at] = 0;
      if (block == 'L' || block == 'C') disk[at] = -1;
    }
  }
  return disk;
}

RC_GTEST_PROP(BackingChain, ReadsAsItsFlattenedLayersDo, (bool salvage)) {
  const std::string kinds = any_between(0, 2) == 0 ? ".....DDEZLC" : "...DDEZ";
  std::vector<std::string> drawings(any_between(1, 5));
  for (std::string& blocks : drawings)
    blocks = *rc::gen::container<std::string>(any_between(1, 20), rc::gen::elementOf(kinds));
  const uint64_t block_size = any_between(1, 5);
  const BackingChain chain =
      fake_chain(drawings, block_size, salvage ? LostBytes::kReadAsZeros : LostBytes::kFail);
  const std::vector<int> model = flattened_chain(drawings, block_size);
  const uint64_t offset = any_between(0, model.size() - 1);
  ByteVector found(any_between(1, model.size() - offset), 0xee);

  TestRuntime runner(Aio::kThreads, kDefaultCacheSize, 0);
  const int error = runner.error_of(chain.read(GuestOffset(offset), found));
  const auto expected = std::span(model).subspan(offset, found.size());
  const bool must_fail = !salvage && std::ranges::count(expected, -1) != 0;
  RC_ASSERT(error == (must_fail ? EIO : 0));
  for (size_t at = 0; at < found.size() && !must_fail; ++at)
    RC_ASSERT(int{found[at]} == std::max(expected[at], 0));
}

TEST(BackingChain, AShortLayerHidesTheLayersBelowIt) {
  ByteVector found(16, 0xee);
  TestRuntime().run(fake_chain({"....", "..", "DDDD"}, 4).read(GuestOffset(0), found));
  ByteVector expected = noise(8, 2);
  expected.resize(16);
  EXPECT_EQ(found, expected);
}

TEST(BackingChain, LostBytesAreNeitherZerosNorTheBackingLayersData) {
  TestRuntime runner;
  for (const char* top : {"ZLZ", "ZCZ"}) {
    const BackingChain chain = fake_chain({top, "DDD"}, 4);
    ByteVector found(4);
    EXPECT_EQ(runner.error_of(chain.read(GuestOffset(0), found)), 0);
    EXPECT_EQ(runner.error_of(chain.read(GuestOffset(1), found)), EIO);
    EXPECT_EQ(runner.error_of(chain.read(GuestOffset(8), found)), 0);
    EXPECT_TRUE(runner.run(chain.reads_as_zeros(GuestOffset(0), 4)));
    EXPECT_FALSE(runner.run(chain.reads_as_zeros(GuestOffset(0), 5)));
  }
}

TEST(BackingChain, AWalkMergesNeighboursWithinALayer) {
  ChainExtents extents;
  const BackingChain chain = fake_chain({"DD......", "ZZDDEE.."}, 4);
  EXPECT_EQ(TestRuntime().run(chain.walk(GuestOffset(1), 30, extents)), 30U);
  std::string found;
  for (const ChainExtent& mapped : extents)
    found += fmt::format("{}+{}@{} ", mapped.offset, mapped.extent.length, mapped.depth);
  EXPECT_EQ(found, "1+7@1 8+8@2 16+4@2 20+4@2 24+7@0 ");
}

TEST(BackingChain, AReadGoesOnWhereAWalkStops) {
  TestRuntime runner;
  std::vector<std::string> drawings{"", std::string(400, 'D')};
  while (drawings[0].size() < 400) drawings[0] += "D.Z.";
  const BackingChain chain = fake_chain(drawings, 1);
  ChainExtents extents;
  ASSERT_LT(runner.run(chain.walk(GuestOffset(0), 400, extents)), 400U);
  ByteVector found(400, 0xee);
  runner.run(chain.read(GuestOffset(0), found));
  EXPECT_TRUE(std::ranges::equal(found, flattened_chain(drawings, 1)));
}

}  // namespace
}  // namespace diskport::test
