#include "formats/qcow2/bitmap_directory.h"

#include <gtest/gtest.h>

#include "tests/support/helpers.h"
#include "tests/unit/formats/stored_bytes.h"

namespace diskport::test {
namespace {

// An entry as the specification lays it out. Its table has two entries, and is at offset 1024.
std::string bitmap_entry(const std::string& name, uint32_t flags = 0,
                         const std::string& extra = "") {
  const std::string type_and_granularity_bits = "\x01\x09";
  return padded_to(8, big_endian(1024, 8) + big_endian(2, 4) + big_endian(flags, 4) +
                          type_and_granularity_bits + big_endian(name.size(), 2) +
                          big_endian(extra.size(), 4) + extra + name);
}

// An image of 3 MiB with 512-byte clusters. Its bitmap directory is at offset 2048.
class Qcow2BitmapDirectory : public testing::Test {
 protected:
  void store(const std::string& entries, uint32_t count = 1,
             const std::string& table = zero_filled(16)) {
    file = file_holding(zero_filled(1024) + padded_to(1024, table) + entries);
    header.cluster_bits = 9;
    header.size = 3 * kMiB;
    header.autoclear_features = 1;
    const std::string extension =
        big_endian(count, 4) + zero_filled(4) + big_endian(entries.size(), 8) + big_endian(2048, 8);
    header.set_extension(qcow2::ExtensionType::kBitmaps, as_bytes(extension));
  }

  std::vector<qcow2::Bitmap> bitmaps() {
    return runner.run(qcow2::read_bitmap_directory(*file, header)).bitmaps;
  }

  int directory_error(const std::string& entries, uint32_t count = 1) {
    store(entries, count);
    return runner.error_of(qcow2::read_bitmap_directory(*file, header));
  }

  int table_error(const std::string& entry, uint64_t second_word = 0) {
    store(entry, 1, big_endian(0, 8) + big_endian(second_word, 8));
    const qcow2::Bitmap bitmap = bitmaps().at(0);
    return runner.error_of(qcow2::read_bitmap_table(*file, header, bitmap));
  }

  TestRuntime runner;
  std::shared_ptr<MemoryFile> file;
  qcow2::Header header;
};

TEST_F(Qcow2BitmapDirectory, IsReadAndWrittenAsSpecified) {
  const std::string entries = bitmap_entry("daily", 2) + bitmap_entry("8 bytes!", 5, "xyz");
  store(entries, 2, big_endian(1, 8) + big_endian(1536, 8));
  const std::vector<qcow2::Bitmap> found = bitmaps();
  ASSERT_EQ(found.size(), 2U);
  EXPECT_EQ(found[0].name, "daily");
  EXPECT_EQ(found[0].granularity(), 512U);
  EXPECT_TRUE(found[0].has(qcow2::Bitmap::kEnabled) && !found[0].has(qcow2::Bitmap::kInUse));
  EXPECT_EQ(found[1].name, "8 bytes!");
  EXPECT_EQ(as_text(found[1].extra), "xyz");
  EXPECT_TRUE(!found[1].has(qcow2::Bitmap::kEnabled) && found[1].has(qcow2::Bitmap::kInUse));
  const std::vector<Be64> table = runner.run(qcow2::read_bitmap_table(*file, header, found[0]));
  EXPECT_EQ(std::vector<uint64_t>(table.begin(), table.end()), (std::vector<uint64_t>{1, 1536}));
  EXPECT_EQ(as_text(qcow2::encode_bitmap_directory(found)), entries);
}

TEST_F(Qcow2BitmapDirectory, IsIgnoredOnceTheAutoclearBitHasBeenCleared) {
  store(bitmap_entry("b"));
  header.autoclear_features = 0;
  EXPECT_TRUE(bitmaps().empty());
}

TEST_F(Qcow2BitmapDirectory, MustHoldExactlyItsEntries) {
  const std::string entry = bitmap_entry("b");
  EXPECT_EQ(directory_error(entry, 1), 0);
  EXPECT_EQ(directory_error(entry, 2), EINVAL);
  EXPECT_EQ(directory_error("", 0), EINVAL);
  EXPECT_EQ(directory_error(entry + zero_filled(8)), EINVAL);
  EXPECT_EQ(directory_error(entry.substr(0, 25)), EINVAL);  // The padding is missing.
}

TEST_F(Qcow2BitmapDirectory, RefusesFieldsThatAreOutOfRange) {
  EXPECT_EQ(directory_error(bitmap_entry("")), EINVAL);
  EXPECT_EQ(directory_error(bitmap_entry(repeated(1023, 'n'))), 0);
  EXPECT_EQ(directory_error(bitmap_entry(repeated(1024, 'n'))), EINVAL);
  EXPECT_EQ(directory_error(bitmap_entry("b", 8)), EINVAL);
  EXPECT_EQ(directory_error(overwritten(bitmap_entry("b"), 16, "\x02")), EINVAL);  // the type
  for (uint64_t bits = 0; bits < 64; ++bits) {
    EXPECT_EQ(directory_error(overwritten(bitmap_entry("b"), 17, big_endian(bits, 1))),
              bits >= 9 && bits <= 31 ? 0 : EINVAL);
  }
}

TEST_F(Qcow2BitmapDirectory, ABitmapInUseOrWithIncompatibleExtraDataIsNotLoaded) {
  EXPECT_EQ(table_error(bitmap_entry("b", 1)), EIO);
  EXPECT_EQ(table_error(bitmap_entry("b", 0, "extra")), EIO);
  EXPECT_EQ(table_error(bitmap_entry("b", 4, "extra")), 0);
}

TEST_F(Qcow2BitmapDirectory, ABitmapsTableMustSuitTheDiskAndTheFile) {
  EXPECT_EQ(table_error(overwritten(bitmap_entry("b"), 8, big_endian(1, 4))), EINVAL);
  EXPECT_EQ(table_error(overwritten(bitmap_entry("b"), 0, big_endian(1032, 8))), EINVAL);
  EXPECT_EQ(table_error(bitmap_entry("b"), 1536), 0);
  EXPECT_EQ(table_error(bitmap_entry("b"), 1537), EINVAL);
  EXPECT_EQ(table_error(bitmap_entry("b"), 4096), EINVAL);
}

}  // namespace
}  // namespace diskport::test
