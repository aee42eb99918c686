#include "formats/block/block_status.h"

#include <gtest/gtest.h>

#include "formats/block/raw_layer.h"
#include "tests/unit/formats/block/fake_layer.h"

namespace diskport::test {
namespace {

// Writes each entry as its length, its flags and its depth.
std::string status_text(const BackingChain& chain, uint64_t offset, size_t max_entries = 100) {
  std::vector<BlockStatus> entries;
  TestRuntime().run(
      append_block_status(chain, GuestOffset(offset), chain.size() - offset, max_entries, entries));
  std::string text;
  for (const BlockStatus& entry : entries) {
    text += fmt::format("{}{}{}@{} ", entry.length, entry.is_hole ? ",hole" : "",
                        entry.is_zero ? ",zero" : "", entry.depth);
  }
  return text;
}

// Its first 4 bytes are data, and the rest is a hole.
class FileWithAHole final : public MemoryFile {
 public:
  FileWithAHole() : MemoryFile(ByteVector(10)) {}

  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override {
    if (offset.value() >= 4) co_return FileExtent{.length = length, .is_hole = true};
    co_return FileExtent{.length = std::min(length, 4 - offset.value()), .is_hole = false};
  }
};

TEST(BlockStatus, TellsDataZerosAndHolesApart) {
  EXPECT_EQ(status_text(fake_chain({"DZP...", "DDDDZ."}, 4), 1),
            "3@1 4,hole,zero@1 4,zero@1 4@2 4,hole,zero@2 4,hole,zero@0 ");
}

// A client that copies a disk skips what is reported as zeros, and would not notice the loss.
TEST(BlockStatus, ReportsLostBytesAsDataEvenWhenSalvaging) {
  for (const LostBytes lost : {LostBytes::kFail, LostBytes::kReadAsZeros})
    EXPECT_EQ(status_text(fake_chain({"DLCE"}, 4, lost), 0), "16@1 ");
}

TEST(BlockStatus, StopsAtTheLimitButCompletesTheLastEntry) {
  EXPECT_EQ(status_text(fake_chain({"ZDEDZD"}, 4), 0, 2), "4,hole,zero@1 12@1 ");
}

TEST(BlockStatus, FindsTheHolesOfARawFile) {
  const auto layer = std::make_shared<RawLayer>(std::make_shared<FileWithAHole>(), false);
  EXPECT_EQ(status_text(BackingChain({layer}, 10), 1), "3@1 6,hole,zero@1 ");
}

}  // namespace
}  // namespace diskport::test
