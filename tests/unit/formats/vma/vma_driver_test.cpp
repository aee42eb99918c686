// The offsets of fields are those in Proxmox's vma_spec.txt.
#include "formats/vma/vma_driver.h"

#include <gtest/gtest.h>

#include "io/crypto/digest.h"
#include "tests/unit/formats/scanned_archive.h"

namespace diskport::test {
namespace {

constexpr uint64_t kVmaBlock = 4096;
constexpr uint64_t kVmaCluster = 65536;

// Puts the right checksum into the header of an archive (at 32) or of an extent (at 24).
std::string with_vma_md5(const std::string& header, size_t field) {
  const std::string blank = overwritten(header, field, zero_filled(16));
  const Secret md5 = Digest("MD5", "the test").of({as_bytes(blank)});
  return overwritten(header, field, std::string(as_text(md5.bytes())));
}

// The disks get the IDs 1, 2 and so on.
std::string vma_header(const std::vector<std::pair<std::string, uint64_t>>& disks,
                       const std::string& config = "") {
  std::string blobs = zero_filled(1);  // The offset 0 stands for no blob.
  const auto add_blob = [&](const std::string& content) {
    const size_t offset = blobs.size();
    blobs += little_endian(content.size(), 2) + content;
    return big_endian(offset, 4);
  };
  std::string fixed = padded_to(12288, padded_to(4, "VMA") + big_endian(1, 4) + "0123456789:;<=>?" +
                                           big_endian(1'700'000'000, 8));
  fixed.replace(2044, 4, add_blob("qemu-server.conf" + zero_filled(1)));
  fixed.replace(3068, 4, add_blob(config));
  for (size_t id = 1; id <= disks.size(); ++id) {
    fixed.replace(4096 + (32 * id), 4, add_blob(disks[id - 1].first + zero_filled(1)));
    fixed.replace(4096 + (32 * id) + 8, 8, big_endian(disks[id - 1].second, 8));
  }
  blobs = padded_to(512, blobs);
  fixed.replace(
      48, 12,
      big_endian(12288, 4) + big_endian(blobs.size(), 4) + big_endian(12288 + blobs.size(), 4));
  return with_vma_md5(fixed + blobs, 32);
}

std::string vma_slot(uint8_t disk, uint32_t cluster, uint16_t mask) {
  return big_endian(mask, 2) + zero_filled(1) + big_endian(disk, 1) + big_endian(cluster, 4);
}

// Returns a block for each character, filled with it. A dot stands for zeros.
std::string vma_blocks(std::string_view fillers) {
  std::string data;
  for (const char filler : fillers) data += repeated(kVmaBlock, filler == '.' ? '\0' : filler);
  return data;
}

std::string vma_extent(const std::string& slots, std::string_view fillers) {
  const std::string header = "VMAE" + zero_filled(2) + big_endian(fillers.size(), 2) +
                             "0123456789:;<=>?" + zero_filled(16) + slots;
  return with_vma_md5(padded_to(512, header), 24) + vma_blocks(fillers);
}

// Returns an archive of a disk "d" with three clusters. `middle` takes the place of the second
// extent. The first and the last cluster start with a block of 'a' and one of 'c'.
std::string vma_around(const std::string& middle) {
  return vma_header({{"d", 3 * kVmaCluster}}) + vma_extent(vma_slot(1, 0, 1), "a") + middle +
         vma_extent(vma_slot(1, 2, 1), "c");
}

// Returns the first byte of each cluster of that disk.
std::string vma_cluster_starts(ScannedArchive& archive) {
  return archive.read("d", 0, 1) + archive.read("d", kVmaCluster, 1) +
         archive.read("d", 2 * kVmaCluster, 1);
}

TEST(Vma, TheHeaderListsDisksAndConfigurations) {
  const std::string header = vma_header({{"drive-scsi0", 5 * kGiB}, {"drive-ide0", 1}}, "cores: 2");
  EXPECT_TRUE(vma::driver().recognises(as_bytes(header).first(kProbeSize)));
  EXPECT_FALSE(vma::driver().recognises(as_bytes(padded_to(kProbeSize, "VMAE"))));
  ScannedArchive archive(vma::driver(), header);
  std::string parts;
  for (const PartInfo& part : archive.info().parts)
    parts += fmt::format("{}={} ", part.name, part.size);
  EXPECT_EQ(parts, "drive-scsi0=5368709120 drive-ide0=1 qemu-server.conf=8 ");
  EXPECT_EQ(archive.read("qemu-server.conf"), "cores: 2");
  EXPECT_EQ(archive.facts()["uuid"].get<std::string>(), "30313233-3435-3637-3839-3a3b3c3d3e3f");
  EXPECT_EQ(archive.facts()["date-sec"].dump(), "1700000000");
}

TEST(Vma, AnInvalidHeaderIsRefused) {
  const std::string good = vma_header({{"d", 1}});
  const auto with_field = [&](size_t offset, uint64_t value) {
    return with_vma_md5(overwritten(good, offset, big_endian(value, 4)), 32);
  };
  const std::map<std::string, std::string> headers{
      {"a wrong checksum", overwritten(good, good.size() - 1, "x")},
      {"cut in the fixed fields", good.substr(0, 5000)},
      {"cut in the blobs", good.substr(0, good.size() - 1)},
      {"version 2", with_field(4, 2)},
      {"blobs past the header's end", with_field(52, 1024)},
      {"a name past the blobs' end", with_field(4096 + 32, 511)},
      {"a name used twice", vma_header({{"d", 1}, {"d", 1}})},
      {"an empty name", vma_header({{"", 1}})},
      {"over 2^32 clusters", vma_header({{"d", (kVmaCluster << 32) + 1}})}};
  EXPECT_NO_THROW(ScannedArchive(vma::driver(), with_field(4, 1)));
  for (const auto& header : headers)
    EXPECT_THROW(ScannedArchive(vma::driver(), header.second), DamagedArchive) << header.first;
}

TEST(Vma, TheMainPartIsTheDiskThatTheGuestBootsFrom) {
  const auto main_part = [](const std::string& config) {
    const std::string header = vma_header(
        {{"drive-efidisk0", 1}, {"vmstate", 1}, {"drive-sata0", 1}, {"drive-scsi1", 1}}, config);
    return ScannedArchive(vma::driver(), header).info().main_part;
  };
  EXPECT_EQ(main_part(""), 2U);
  EXPECT_EQ(main_part("boot: order=ide2;scsi1;sata0\n"), 3U);
  EXPECT_EQ(main_part("boot: cdn\nbootdisk: scsi1\n"), 3U);
  EXPECT_EQ(main_part("bootdisk: sata0\nboot: order=scsi1\n"), 3U);
  EXPECT_EQ(main_part("boot: order=efidisk0\n"), 2U);
  EXPECT_EQ(main_part("[snapshot]\nboot: order=scsi1\n"), 2U);
  EXPECT_FALSE(
      ScannedArchive(vma::driver(), vma_header({{"drive-tpmstate0", 1}})).info().main_part);
}

TEST(Vma, MasksPlaceTheBlocksOfClustersThatComeInAnyOrder) {
  ScannedArchive archive(
      vma::driver(),
      vma_header({{"d", (2 * kVmaCluster) + 100}, {"e", kVmaCluster}}) +
          vma_extent(vma_slot(1, 2, 0x0001) + vma_slot(0, 0, 0) + vma_slot(2, 0, 0x0100), "ab") +
          vma_extent(vma_slot(1, 1, 0) + vma_slot(1, 0, 0x8016), "cdef"));
  EXPECT_EQ(archive.damage(), "");
  EXPECT_TRUE(archive.read("d") ==
              vma_blocks(".cd.e..........f") + zero_filled(kVmaCluster) + repeated(100, 'a'));
  EXPECT_TRUE(archive.read("e") == vma_blocks("........b......."));
  EXPECT_EQ(archive.read("d", (2 * kVmaBlock) - 1, 2), "cd");
}

TEST(Vma, OnlyASalvagingScanGoesOnAfterADamagedExtentHeader) {
  const std::string good = vma_extent(vma_slot(1, 1, 1), "b");
  const std::map<std::string, std::string> extents{
      {"is missing", overwritten(good, 0, "X")},
      {"UUID", with_vma_md5(overwritten(good.substr(0, 512), 8, "X"), 24) + vma_blocks("b")},
      {"MD5", overwritten(good, 511, "X")},
      {"block count", vma_extent(vma_slot(1, 1, 3), "b")},
      {"names a disk", vma_extent(vma_slot(2, 1, 1), "b")},
      {"past the end", vma_extent(vma_slot(1, 3, 1), "b")}};
  ScannedArchive whole(vma::driver(), vma_around(good));
  EXPECT_EQ(vma_cluster_starts(whole), "abc");
  for (const auto& [cause, extent] : extents) {
    SCOPED_TRACE(cause);
    ScannedArchive strict(vma::driver(), vma_around(extent));
    EXPECT_TRUE(strict.damage_mentions(cause)) << strict.damage();
    EXPECT_EQ(vma_cluster_starts(strict), "a(lost)(lost)");
    ScannedArchive salvaged(vma::driver(), vma_around(extent), true);
    EXPECT_EQ(vma_cluster_starts(salvaged), "a(lost)c");
  }
}

TEST(Vma, AClusterThatIsListedTwiceOrNeverIsLost) {
  ScannedArchive archive(vma::driver(), vma_around(vma_extent(vma_slot(1, 0, 1), "b")));
  EXPECT_TRUE(archive.damage_mentions("listed twice"));
  EXPECT_EQ(vma_cluster_starts(archive), "(lost)(lost)c");
}

// The next extent's header then stands where the dropped bytes were expected.
TEST(Vma, AnExtentFromWhichBytesWereDroppedIsLost) {
  const std::string shortened = vma_extent(vma_slot(1, 1, 1), "b").substr(0, 3000);
  ScannedArchive archive(vma::driver(), vma_around(shortened), true);
  EXPECT_EQ(archive.read("d", 0, 1), "a");
  EXPECT_EQ(archive.read("d", kVmaCluster, 1), ScannedArchive::kLost);
}

TEST(Vma, AnArchiveThatIsCutShortKeepsWhatCameBeforeTheCut) {
  const std::string whole = vma_around(vma_extent(vma_slot(1, 1, 1), "b"));
  // The cuts fall in the last extent's data, after its header, in its header and before it.
  for (const size_t missing : {1, 4096, 4096 + 100, 4096 + 512}) {
    SCOPED_TRACE(missing);
    ScannedArchive archive(vma::driver(), whole.substr(0, whole.size() - missing));
    EXPECT_NE(archive.damage(), "");
    EXPECT_EQ(archive.read("d", kVmaCluster, 1), "b");
    EXPECT_EQ(archive.read("d", 2 * kVmaCluster, kVmaBlock), ScannedArchive::kLost);
  }
}

TEST(Vma, TheVmStateMayListOtherClustersThanItsSizeSays) {
  ScannedArchive archive(vma::driver(),
                         vma_header({{"vmstate", 2 * kVmaCluster}}) +
                             vma_extent(vma_slot(1, 7, 1) + vma_slot(1, 0, 1), "xa"));
  EXPECT_EQ(archive.damage(), "");
  EXPECT_TRUE(archive.read("vmstate") == padded_to(2 * kVmaCluster, vma_blocks("a")));
}

}  // namespace
}  // namespace diskport::test
