#include "formats/block/layer_skip_map.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"
#include "tests/unit/formats/block/fake_layer.h"

namespace diskport::test {
namespace {

// A region of a small disk has 64 KiB, which is two of these blocks.
constexpr uint64_t kHalfRegion = 32 * kKiB;

RC_GTEST_PROP(LayerSkipMap, NeverChangesWhichLayerAnswers, ()) {
  std::vector<std::string> drawings(any_between(4, 7));
  for (std::string& blocks : drawings) {
    blocks = *rc::gen::container<std::string>(any_between(3, 7),
                                              rc::gen::elementOf(std::string("......ZL")));
  }
  const auto layers = fake_layers(drawings, kHalfRegion);
  const BackingChain plain(layers, layers[0]->size());
  BackingChain skipping(layers, layers[0]->size());
  skipping.enable_skip_map();

  TestRuntime runner(Aio::kThreads, kDefaultCacheSize, 0);
  const auto answers = [&](const BackingChain& chain, uint64_t offset, uint64_t length) {
    ChainExtents extents;
    runner.run(chain.walk(GuestOffset(offset), length, extents));
    std::string text;
    for (const ChainExtent& mapped : extents) {
      text += fmt::format("{}x{}@{} ", mapped.extent.length, int{mapped.extent.kind}, mapped.depth);
    }
    return text;
  };
  for (int request = 0; request < 8; ++request) {
    const uint64_t offset = any_between(0, plain.size() - 1);
    const uint64_t length = any_between(1, std::min(plain.size() - offset, 3 * kHalfRegion));
    RC_ASSERT(answers(skipping, offset, length) == answers(plain, offset, length));
  }
}

TEST(LayerSkipMap, ASecondReadOfARegionSkipsTheEmptyLayers) {
  TestRuntime runner;
  const auto layers = fake_layers({"..", "..", "..", "DD"}, kHalfRegion);
  const auto& top = dynamic_cast<const FakeLayer&>(*layers[0]);
  const auto& backing = dynamic_cast<const FakeLayer&>(*layers[1]);
  BackingChain chain(layers, 2 * kHalfRegion);
  chain.enable_skip_map();
  ByteVector found(100);
  runner.run(chain.read(GuestOffset(kHalfRegion), found));
  const size_t calls = top.map_calls() + backing.map_calls();
  runner.run(chain.read(GuestOffset(0), found));
  EXPECT_EQ(top.map_calls() + backing.map_calls(), calls);
  EXPECT_EQ(found, noise(100, 3));
}

TEST(LayerSkipMap, AnUnreadableTableFailsOnlyTheReadsThatNeedIt) {
  TestRuntime runner;
  BackingChain chain = fake_chain({"..", ".!", "..", "ZZ"}, kHalfRegion);
  chain.enable_skip_map();
  ByteVector found(100);
  EXPECT_EQ(runner.error_of(chain.read(GuestOffset(0), found)), 0);
  EXPECT_EQ(runner.error_of(chain.read(GuestOffset(kHalfRegion), found)), EBADF);
}

}  // namespace
}  // namespace diskport::test
