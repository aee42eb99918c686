#include "formats/driver/cluster_tally.h"

#include <gtest/gtest.h>

#include <random>

namespace diskport {
namespace {

TEST(ClusterTally, CountsAndRunsAgreeWithAModel) {
  constexpr uint64_t kClusters = 4000;
  for (uint64_t seed = 0; seed < 20; ++seed) {
    std::mt19937_64 random(seed);
    ClusterTally tally("file", kSectorSize);
    std::vector<uint64_t> model(kClusters);
    for (uint64_t step = 0; step < seed; ++step) {
      const uint64_t length = 1 + (random() % 1100);
      const uint64_t first = random() % (kClusters - length);
      const uint64_t times = 1 + (random() % 2 * (random() % 300));
      tally.add({HostOffset(first * kSectorSize), length * kSectorSize}, times);
      for (uint64_t& count : std::span(model).subspan(first, length)) count += times;
    }
    EXPECT_EQ(tally.highest_count(), std::ranges::max(model));
    EXPECT_EQ(tally.clusters_used(), kClusters - std::ranges::count(model, 0));
    for (uint64_t cluster = 0, end = 0; cluster < kClusters; cluster = end) {
      end = tally.end_of_run(cluster, kClusters);
      ASSERT_GT(end, cluster);
      for (uint64_t each = cluster; each < end; ++each)
        ASSERT_EQ(model[each], tally.count(cluster));
      ASSERT_TRUE(end == kClusters || model[end] != model[cluster] || model[end] >= 255);
    }
  }
}

}  // namespace
}  // namespace diskport
