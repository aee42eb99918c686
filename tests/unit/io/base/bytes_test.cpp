#include "io/base/bytes.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"

namespace diskport::test {
namespace {

RC_GTEST_PROP(Alignment, RoundsToTheNearestMultipleOnEachSide, ()) {
  const uint64_t unit = uint64_t{1} << any_between(0, 40);
  const uint64_t multiple = any_between(0, kMiB) * unit;
  const uint64_t rest = *rc::gen::element<uint64_t>(0, unit - 1, any_between(0, unit - 1));
  const uint64_t next = rest == 0 ? multiple : multiple + unit;
  RC_ASSERT(align_down(multiple + rest, unit) == multiple);
  RC_ASSERT(align_up(multiple + rest, unit) == next);
  RC_ASSERT(divide_up(multiple + rest, unit) == next / unit);
  RC_ASSERT(is_aligned(multiple + rest, unit) == (rest == 0));
}

TEST(Alignment, DividingUpDoesNotOverflow) {
  EXPECT_EQ(divide_up(UINT64_MAX, 10), 1'844'674'407'370'955'162U);
}

TEST(Fits, AgreesWithArithmeticThatCannotOverflow) {
  const std::vector<uint64_t> edges{0, 1, 2, 3, INT64_MAX, UINT64_MAX - 1, UINT64_MAX};
  for (const uint64_t offset : edges) {
    for (const uint64_t length : edges) {
      for (const uint64_t limit : edges) {
        EXPECT_EQ(fits(offset, length, limit), __uint128_t{offset} + length <= limit)
            << offset << " + " << length << " in " << limit;
      }
    }
  }
}

TEST(IsAllZero, NoticesAnyOneByte) {
  for (size_t size = 0; size < 20; ++size) {
    EXPECT_TRUE(is_all_zero(ByteVector(size)));
    EXPECT_EQ(is_all_zero(ByteVector(size, 7)), size == 0);
    for (size_t at = 0; at < size; ++at) {
      ByteVector bytes(size);
      bytes[at] = 1;
      EXPECT_FALSE(is_all_zero(bytes));
    }
  }
}

}  // namespace
}  // namespace diskport::test
