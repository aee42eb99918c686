#include "io/base/parsing.h"
#include "tests/support/generators.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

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

RC_GTEST_PROP(Sizes, AreExactUpTo8EiBInEveryUnit, ()) {
  const uint64_t unit = any_between(0, 6);
  const uint64_t largest = uint64_t{INT64_MAX} >> (10 * unit);
  const uint64_t count = any_between(0, largest);
  const char suffix = std::string_view("BKMGTPE")[unit];
  RC_ASSERT(parse_size(std::to_string(count) + suffix) == count << (10 * unit));
  RC_ASSERT_THROWS_AS(parse_size(std::to_string(largest + 1 + count) + suffix), Error);
}

TEST(Numbers, MayHaveSpacesASignOrAHexadecimalPrefix) {
  for (const char* text : {" 16", "+16", "0x10", "016"}) {
    EXPECT_EQ(parse_number(text, 0, 99), 16U) << text;
    EXPECT_EQ(parse_size(text), 16U) << text;
  }
  for (const char* text : {" ", "+", "0x", "+-1", "0x-1"})
    EXPECT_THROW(parse_size(text), Error) << text;
}

TEST(KeyValueLists, FollowQemusRules) {
  EXPECT_EQ(parse_key_values("a=1,b=x,,y=z,,,c,a=2,"),
            (KeyValues{{"a", "2"}, {"b", "x,y=z,"}, {"c", "on"}}));
  EXPECT_EQ(parse_key_values("secret,id=s", "type"), (KeyValues{{"type", "secret"}, {"id", "s"}}));
  EXPECT_EQ(parse_key_values("type=secret", "type"), (KeyValues{{"type", "secret"}}));
}

TEST(Numbers, MustBeWholeAndWithinTheirBounds) {
  EXPECT_EQ(parse_number("5", 5, 9), 5U);
  EXPECT_EQ(parse_number("9", 5, 9), 9U);
  for (const char* text : {"4", "10", "", "6k", "6.0", "-6"})
    EXPECT_THROW(parse_number(text, 5, 9), Error) << text;
}

}  // namespace
}  // namespace diskport::test
