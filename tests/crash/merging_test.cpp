// Tests that a backup reads the same after a power loss at any moment of a merge.
#include "formats/jobs/merging.h"

#include <gtest/gtest.h>

#include "tests/crash/recovered_state.h"
#include "tests/support/memory_file.h"

namespace diskport::test {
namespace {

constexpr Version kNewer = kOriginal + 1;
constexpr size_t kWindowSize = TestImage::kWindowSectors * kSectorSize;

// The overlay has data in its first window and zeros in its second. Only the third shows the base.
Task<> merge(const TestImage& upper, const TestImage& base, const SimulatedDisk& storage,
             bool compresses) {
  const TestImage::Opened above =
      co_await upper.open(std::make_shared<MemoryFile>(upper.files()[0]), nullptr, true);
  ByteVector data(kWindowSize);
  TestImage::stamp(GuestOffset(0), kNewer, data);
  co_await above.disk->write(GuestOffset(0), data);
  co_await above.disk->zero(GuestOffset(kWindowSize), kWindowSize, ZeroMode::kUnmap);
  std::vector<std::shared_ptr<Layer>> alone(1, above.contents.parts[0].layer);
  Disk overlay(BackingChain(std::move(alone), above.disk->size()));
  const TestImage::Opened below = co_await base.open(storage.file(0), nullptr, true);
  co_await commit_overlay(overlay, below.disk, compresses, 0);
}

class Merging : public testing::TestWithParam<std::tuple<const char*, bool>> {};

// Compressed clusters share their storage, which must outlast all but the last of them.
TEST_P(Merging, ACrashLeavesWhatTheOverlayShowsOfItsBase) {
  const auto [write_flag, compresses] = GetParam();
  const TestImage base(
      {"", "qcow2", "cluster_size=64k", false,
       fmt::format("qemu-io -c 'write {} -s source.raw 0 192k' image", write_flag)});
  std::vector<Version> merged = base.original();
  std::fill_n(std::fill_n(merged.begin(), TestImage::kWindowSectors, kNewer),
              TestImage::kWindowSectors, kZeros);
  SimulatedDisk storage(base.files(), 1, {});
  const TestImage upper({"", "qcow2", "cluster_size=64k", true});
  TestRuntime runner(Aio::kThreads, kDefaultCacheSize, 0);
  runner.run(merge(upper, base, storage, compresses));

  std::mt19937_64 random(1);
  for (Time moment = 0; moment <= storage.now(); ++moment) {
    for (int state = 0; state < 8; ++state) {
      const RecoveredState found =
          runner.run(RecoveredState::of(base, storage.after_power_loss(moment, random)));
      ASSERT_EQ(found.failure, "") << "moment " << moment;
      ASSERT_EQ(found.before.corruptions, 0U) << "moment " << moment;
      const ptrdiff_t hidden = moment == storage.now() ? 0 : 2 * TestImage::kWindowSectors;
      ASSERT_TRUE(std::equal(merged.begin() + hidden, merged.end(), found.disk.begin() + hidden))
          << "moment " << moment;
    }
  }
  EXPECT_EQ(base.ask_qemu(storage.contents(), merged, false), "");
}

INSTANTIATE_TEST_SUITE_P(Backups, Merging,
                         testing::Combine(testing::Values("", "-c"), testing::Bool()));

TEST(RenamingABackingFile, ACrashLeavesTheOldNameOrTheNew) {
  const TestImage overlay({"", "qcow2", "cluster_size=64k", true});
  SimulatedDisk storage(overlay.files(), 1, {});
  TestRuntime runner(Aio::kThreads, kDefaultCacheSize, 0);
  runner.run(overlay.driver().set_backing(*storage.file(0), {"unfinished-merge", "raw"}));
  std::mt19937_64 random(1);
  for (Time moment = 0; moment <= storage.now(); ++moment) {
    for (int state = 0; state < 16; ++state) {
      const ImageFiles files{
          .file = std::make_shared<MemoryFile>(storage.after_power_loss(moment, random)[0])};
      const std::string name = runner.run(overlay.driver().read_info(files)).backing->name.shown();
      ASSERT_TRUE(name == "unfinished-merge" || (name == "source.raw" && moment < storage.now()))
          << name;
    }
  }
}

}  // namespace
}  // namespace diskport::test
