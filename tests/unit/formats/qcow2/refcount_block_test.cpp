#include "formats/qcow2/refcount_block.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

qcow2::RefcountCodec refcount_codec(uint64_t order) {
  qcow2::Header header;
  header.refcount_order = static_cast<uint32_t>(order);
  return qcow2::RefcountCodec(header);
}

// Entries narrower than a byte start at its lowest bit, and wider ones are big-endian.
TEST(Qcow2RefcountBlock, HasTheSpecifiedLayoutAtEveryWidth) {
  const ByteVector block{0xc6, 0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x07,
                         0x88, 0x09, 0x0a, 0x0b, 0x0c, 0x0d, 0x0e, 0x0f};
  const std::vector<uint64_t> first{0, 2, 6, 0xc6, 0xc601, 0xc601'0203, 0xc601'0203'0405'0607};
  const std::vector<uint64_t> second{1, 1, 0xc, 0x01, 0x0203, 0x0405'0607, 0x8809'0a0b'0c0d'0e0f};
  const std::vector<uint64_t> largest{1, 3, 0xf, 0xff, 0xffff, UINT32_MAX, UINT64_MAX};
  for (uint64_t order = 0; order <= 6; ++order) {
    SCOPED_TRACE(order);
    const qcow2::RefcountCodec codec = refcount_codec(order);
    EXPECT_EQ(codec.get(block, 0), first[order]);
    EXPECT_EQ(codec.get(block, 1), second[order]);
    EXPECT_EQ(codec.max(), largest[order]);
    EXPECT_EQ(codec.entries_in(512), 4096U >> order);
  }
}

RC_GTEST_PROP(Qcow2RefcountBlock, SettingAnEntryChangesNoOther, (uint64_t seed, uint64_t bits)) {
  const qcow2::RefcountCodec codec = refcount_codec(any_between(0, 6));
  const ByteVector before = noise(24, seed);
  const uint64_t entries = codec.entries_in(before.size());
  const uint64_t changed = any_between(0, entries - 1);
  const uint64_t count = bits & codec.max();
  ByteVector after = before;
  codec.set(after, changed, count);
  for (uint64_t index = 0; index < entries; ++index)
    RC_ASSERT(codec.get(after, index) == (index == changed ? count : codec.get(before, index)));
}

}  // namespace
}  // namespace diskport::test
