#include "io/base/byte_reader.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"

namespace diskport::test {
namespace {

TEST(ByteReader, TakesFieldsInTheirByteOrder) {
  const ByteVector bytes{1, 2, 1, 2, 1, 2, 3, 4, 5, 6, 7, 8, 2, 0, 0, 0, 'o', 'k'};
  ByteReader reader(bytes);
  EXPECT_EQ(reader.take<Be16>().value(), 0x0102);
  EXPECT_EQ(reader.take<Le16>().value(), 0x0201);
  EXPECT_EQ(reader.take<Be64>().value(), 0x0102'0304'0506'0708U);
  EXPECT_FALSE(reader.consumed_exactly());
  EXPECT_EQ(reader.take_counted_text(), "ok");
  EXPECT_TRUE(reader.consumed_exactly());
}

TEST(ByteReader, ReturnsNothingMoreOnceAFieldWasTooLong) {
  const ByteVector bytes{1, 2, 3};
  ByteReader reader(bytes);
  EXPECT_EQ(reader.take<Be32>().value(), 0U);
  EXPECT_TRUE(reader.take(1).empty());
  EXPECT_TRUE(reader.take(0).empty());
  EXPECT_FALSE(reader.ok());
  EXPECT_FALSE(reader.consumed_exactly());
}

RC_GTEST_PROP(ByteReader, CountedTextsComeBackUnlessTheyAreCutShort,
              (const std::string& first, const std::string& second)) {
  ByteVector bytes;
  append_counted(bytes, first);
  append_counted(bytes, second);
  ByteReader whole(bytes);
  RC_ASSERT(std::string(whole.take_counted_text()) == first);
  RC_ASSERT(std::string(whole.take_counted_text()) == second);
  RC_ASSERT(whole.consumed_exactly());

  ByteReader cut(ConstBytes(bytes).first(any_between(0, bytes.size() - 1)));
  cut.take_counted_text();
  cut.take_counted_text();
  RC_ASSERT_FALSE(cut.ok());
}

}  // namespace
}  // namespace diskport::test
