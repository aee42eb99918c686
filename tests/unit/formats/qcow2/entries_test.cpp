// The literals follow the bit layouts under "Cluster mapping" in the qcow2 specification.
#include "formats/qcow2/entries.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"

namespace diskport::test {
namespace {

qcow2::L2Codec l2_codec(uint64_t features = 0, uint32_t cluster_bits = 16, uint32_t version = 3) {
  qcow2::Header header;
  header.version = version;
  header.cluster_bits = cluster_bits;
  header.incompatible_features = features;
  return qcow2::L2Codec(header);
}

// Returns "invalid", or the storage in hexadecimal, the flags, and the masks of subclusters.
std::string l2_meaning(const qcow2::L2Codec& codec, uint64_t descriptor, uint64_t bitmap = 0,
                       uint64_t guest_offset = 0) {
  if (codec.fault_in({descriptor, bitmap}, GuestOffset(guest_offset)) != nullptr) return "invalid";
  const qcow2::Cluster cluster = codec.decode({descriptor, bitmap});
  return fmt::format("{:x}+{:x}{}{} data={:x} zeros={:x}", cluster.storage.offset.value(),
                     cluster.storage.length, cluster.is_copied ? " copied" : "",
                     cluster.is_compressed ? " compressed" : "", cluster.data, cluster.zeros);
}

TEST(Qcow2L1Entry, EachBitIsOffsetCopiedOrReserved) {
  for (int bit = 0; bit < 64; ++bit) {
    SCOPED_TRACE(bit);
    const qcow2::L1Entry entry{uint64_t{1} << bit};
    const bool is_offset = bit >= 9 && bit <= 55;
    EXPECT_EQ(entry.has_table(), is_offset);
    EXPECT_EQ(entry.table().value(), is_offset ? entry.word : 0);
    EXPECT_EQ(entry.is_copied(), bit == 63);
    EXPECT_EQ(entry.has_reserved_bits(), !is_offset && bit != 63);
  }
}

TEST(Qcow2L2Entry, AStandardOneIsUnallocatedDataOrZeros) {
  const qcow2::L2Codec codec = l2_codec();
  EXPECT_EQ(l2_meaning(codec, 0), "0+0 data=0 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0x00ff'ffff'ffff'0000), "ffffffffff0000+10000 data=1 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0x8000'0000'0005'0000), "50000+10000 copied data=1 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 1), "0+0 data=0 zeros=1");
  EXPECT_EQ(l2_meaning(codec, 0x8000'0000'0005'0001), "50000+10000 copied data=0 zeros=1");
}

TEST(Qcow2L2Entry, Version2HasNoZeroFlag) {
  EXPECT_EQ(l2_meaning(l2_codec(0, 16, 2), 0x5'0000), "50000+10000 data=1 zeros=0");
  EXPECT_EQ(l2_meaning(l2_codec(0, 16, 2), 0x5'0001), "invalid");
}

TEST(Qcow2L2Entry, ReservedBitsAndMisalignedOffsetsAreInvalid) {
  for (int bit = 1; bit <= 61; ++bit) {
    SCOPED_TRACE(bit);
    const uint64_t descriptor = 0x5'0000 | (uint64_t{1} << bit);
    const bool is_reserved = bit <= 8 || bit >= 56;
    EXPECT_EQ(l2_meaning(l2_codec(), descriptor) == "invalid", is_reserved || bit < 16);
    EXPECT_EQ(qcow2::L2Codec::without_reserved_bits({descriptor, 0}).descriptor,
              is_reserved ? 0x5'0000 : descriptor);
  }
}

// The count of further sectors starts at bit 54 for 64 KiB clusters, 49 for 2 MiB and 61 for 512 B.
TEST(Qcow2L2Entry, ACompressedOneReachesToTheEndOfItsLastSector) {
  EXPECT_EQ(l2_meaning(l2_codec(), 0x4000'0000'0005'01ff), "501ff+1 compressed data=1 zeros=0");
  EXPECT_EQ(l2_meaning(l2_codec(), 0x40e0'0000'0000'0010),
            "20000000000010+7f0 compressed data=1 zeros=0");
  EXPECT_EQ(l2_meaning(l2_codec(0, 21), 0x7fff'0000'0000'0000),
            "1000000000000+400000 compressed data=1 zeros=0");
  EXPECT_EQ(l2_meaning(l2_codec(0, 9), 0x6000'0000'0000'0a01), "a01+3ff compressed data=1 zeros=0");
  EXPECT_EQ(l2_meaning(l2_codec(0, 9), 0x4100'0000'0000'0a01), "invalid");  // Bit 56 is set.
}

TEST(Qcow2L2Entry, AnExtendedOneHasTwoBitsForEachSubcluster) {
  const qcow2::L2Codec codec = l2_codec(qcow2::kExtendedL2);
  EXPECT_EQ(l2_meaning(codec, 0x5'0000, 0x8000'0002'4000'0001),
            "50000+10000 data=40000001 zeros=80000002");
  EXPECT_EQ(l2_meaning(codec, 0x5'0000, 0), "50000+10000 data=0 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0, 0xf0'0000'0000), "0+0 data=0 zeros=f0");
  EXPECT_EQ(l2_meaning(codec, 0x5'0000, 0x4'0000'0004), "invalid");  // It is both data and zeros.
  EXPECT_EQ(l2_meaning(codec, 0, 1), "invalid");                     // It is data without storage.
  EXPECT_EQ(l2_meaning(codec, 0x4000'0000'0005'0000), "50000+200 compressed data=ffffffff zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0x4000'0000'0005'0000, 1), "invalid");
}

TEST(Qcow2L2Entry, ARangeTouchesEverySubclusterThatItOverlaps) {
  const qcow2::L2Codec codec = l2_codec(qcow2::kExtendedL2);
  EXPECT_EQ(codec.subclusters(2048, 2048), 0b010U);
  EXPECT_EQ(codec.subclusters(2047, 2050), 0b111U);
  EXPECT_EQ(codec.subclusters(65535, kMiB), 0x8000'0000U);
  EXPECT_EQ(codec.subclusters(0, 65536), 0xffff'ffffU);
  EXPECT_EQ(l2_codec().subclusters(5000, 1), 1U);
}

TEST(Qcow2L2Entry, InADataFileAClusterIsAtItsGuestOffset) {
  const qcow2::L2Codec codec = l2_codec(qcow2::kExternalDataFile);
  EXPECT_EQ(l2_meaning(codec, 0), "0+0 data=0 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0x8000'0000'0000'0000), "0+10000 copied data=1 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0x8000'0000'0005'0000, 0, 0x5'0000),
            "50000+10000 copied data=1 zeros=0");
  EXPECT_EQ(l2_meaning(codec, 0x8000'0000'0005'0000, 0, 0x6'0000), "invalid");
  EXPECT_EQ(l2_meaning(codec, 0x4000'0000'0005'0000, 0, 0x5'0000), "invalid");
}

RC_GTEST_PROP(Qcow2L2Entry, EncodingUndoesDecoding,
              (bool is_extended, uint32_t data, uint32_t zeros)) {
  const auto cluster_bits = static_cast<uint32_t>(any_between(14, 21));
  const qcow2::L2Codec codec = l2_codec(is_extended ? qcow2::kExtendedL2 : 0, cluster_bits);
  const uint64_t offset = any_between(1, (uint64_t{1} << (56 - cluster_bits)) - 1) << cluster_bits;
  qcow2::L2Words words{offset | (any_between(0, 1) << 63), 0};
  if (is_extended) {
    words.bitmap = (uint64_t{zeros & ~data} << 32) | data;
  } else {
    words.descriptor |= any_between(0, 1);
  }
  const qcow2::L2Words again = codec.encode(codec.decode(words));
  RC_ASSERT(again.descriptor == words.descriptor);
  RC_ASSERT(again.bitmap == words.bitmap);
}

}  // namespace
}  // namespace diskport::test
