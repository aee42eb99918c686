#include "io/base/parsing.h"

#include <gtest/gtest.h>

namespace diskport::test {
namespace {

TEST(Sizes, TakeQemuImgsSuffixes) {
  EXPECT_EQ(parse_size("0"), 0U);
  EXPECT_EQ(parse_size("512b"), 512U);
  EXPECT_EQ(parse_size("64k"), 65536U);
  EXPECT_EQ(parse_size("256 MiB"), 268435456U);
  EXPECT_EQ(parse_size("1.5G"), 1610612736U);
  EXPECT_EQ(parse_size("7E"), uint64_t{7} << 60);
}

TEST(Sizes, RefuseAllElse) {
  for (const char* text :
       {"", "k", "-1", "1.5", "1,5G", "1x", "1kk", "8E", "18446744073709551616"}) {
    EXPECT_THROW(parse_size(text), Error) << text;
  }
}

}  // namespace
}  // namespace diskport::test
