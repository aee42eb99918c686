#include "formats/block/dirty_bitmap.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"

namespace diskport::test {
namespace {

// The disks are large enough for several of the chunks in which the bits are kept.
RC_GTEST_PROP(DirtyBitmap, HasTheExtentsOfAPlainArrayOfBits, ()) {
  const uint64_t granularity = uint64_t{1} << any_between(9, 16);
  const uint64_t size = any_between(1, 14'000 * granularity);
  DirtyBitmap bitmap(size, granularity);
  std::vector<bool> model(divide_up(size, granularity));
  for (uint64_t marks = any_between(0, 5); marks > 0; --marks) {
    const uint64_t offset = any_between(0, size + granularity);
    const uint64_t length = any_between(0, granularity << any_between(0, 13));
    bitmap.mark(GuestOffset(offset), length);
    for (uint64_t at = offset; at < std::min(size, offset + length);
         at = align_up(at + 1, granularity))
      model[at / granularity] = true;
  }

  const uint64_t end = size - any_between(0, size / 4);
  for (uint64_t offset = any_between(0, size / 4); offset < end;) {
    const bool is_dirty = model[offset / granularity];
    uint64_t bit = offset / granularity;
    while (bit < model.size() && model[bit] == is_dirty) ++bit;
    const DirtyBitmap::Extent extent = bitmap.extent_at(GuestOffset(offset), end - offset);
    RC_ASSERT(extent.is_dirty == is_dirty);
    RC_ASSERT(extent.length == std::min(end, bit * granularity) - offset);
    offset += extent.length;
  }
}

TEST(DirtyBitmap, LoadsTheLowestBitOfAByteFirst) {
  DirtyBitmap bitmap(kGiB, 512);
  ByteVector bits(1024);
  bits[513] = 0b0000'0110;
  bitmap.load(512, bits);
  const uint64_t first_dirty = (((512 + 513) * 8) + 1) * uint64_t{512};
  EXPECT_EQ(bitmap.extent_at(GuestOffset(0), kGiB).length, first_dirty);
  const DirtyBitmap::Extent dirty = bitmap.extent_at(GuestOffset(first_dirty), kMiB);
  EXPECT_TRUE(dirty.is_dirty);
  EXPECT_EQ(dirty.length, 1024U);
}

TEST(DirtyBitmap, HasChangedOnlyWhereACleanBitWasMarked) {
  DirtyBitmap bitmap(kGiB, 512);
  ByteVector expected(1024);
  expected[0] = 0x01;
  bitmap.load(0, expected);
  ByteVector found(1024, 0xee);
  bitmap.mark(GuestOffset(0), 512);
  bitmap.mark(GuestOffset(513), 0);
  EXPECT_FALSE(bitmap.copy_if_changed(0, found, 0));

  bitmap.mark(GuestOffset((8 * 512) - 1), 2);
  EXPECT_FALSE(bitmap.copy_if_changed(512, found, 0));
  EXPECT_TRUE(bitmap.copy_if_changed(0, found, 0));
  EXPECT_FALSE(bitmap.copy_if_changed(0, found, bitmap.version()));
  expected[0] = 0x81;
  expected[1] = 0x01;
  EXPECT_EQ(found, expected);
}

}  // namespace
}  // namespace diskport::test
