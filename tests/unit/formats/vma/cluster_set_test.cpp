#include "formats/vma/cluster_set.h"

#include <gtest/gtest.h>

namespace diskport::test {
namespace {

TEST(ClusterSet, TakesMemoryOnlyForClustersThatComeEarly) {
  vma::ClusterSet set;
  EXPECT_TRUE(set.insert(90'000));
  for (uint64_t cluster = 0; cluster < 100'000; ++cluster) {
    ASSERT_EQ(set.insert(cluster), cluster != 90'000);
    ASSERT_LE(set.pages_in_memory(), 2U);
  }
  EXPECT_EQ(set.size(), 100'000U);
  EXPECT_FALSE(set.insert(7));
  EXPECT_FALSE(set.insert(99'999));
}

}  // namespace
}  // namespace diskport::test
